// Polling, the token, and the commands.
const PATIENCE_MS = 8000;
const ORDERS = {
  limit: { text: "Limit import", amount: "To, W", fields: (amount) => ({ import_w: amount }) },
  charge: { text: "Charge in time", trait: "takes_deadline", amount: "To, %", period: "by", fields: (amount) => ({ soc: amount / 100 }) },
  reserve: { text: "Change a reserve", trait: "stores", amount: "To, %", fields: (amount) => ({ soc: amount / 100 }) },
  on: { text: "Hold on", command: "force", fields: () => ({ state: "on" }) },
  off: { text: "Hold off", command: "force", fields: () => ({ state: "off" }) },
  autonomy: { text: "Aim for least import", command: "objective", fields: () => ({ objective: "autonomy" }) },
  cost: { text: "Aim for least cost", command: "objective", fields: () => ({ objective: "cost" }) },
};
const order = byId("order"), unlock = byId("unlock"), timeline = byId("timeline");
let state = null, lost = false, showAll = false, pointed = null, pollTimer, toastTimer, asked = 0;
let token = stored((storage) => storage.getItem("token")) ?? "";

function stored(work) {
  try {
    return work(localStorage);
  } catch {
    return null; // storage is blocked, so the token lasts only as long as the page
  }
}

function setToken(value) {
  token = value;
  stored((storage) => (value ? storage.setItem("token", value) : storage.removeItem("token")));
}

function toast(text) {
  Object.assign(byId("toast"), { textContent: text, hidden: false });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (byId("toast").hidden = true), 6000);
}

function request(path, options = {}) {
  // A header holds bytes, so the token goes as its UTF-8.
  const headers = token ? { Authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}` } : {};
  return fetch(path, { headers, signal: AbortSignal.timeout(PATIENCE_MS), ...options });
}

function targetsOf(kind) {
  const { command, trait } = ORDERS[kind];
  if (command === "force") return state.page.switchable;
  return trait && Object.keys(state.page.traits).filter((name) => state.page.traits[name][trait]);
}

function drawOrderForm() {
  const { kind, target, amount } = order.elements;
  order.hidden = !state.unlocked;
  const possible = Object.keys(ORDERS).filter((key) => targetsOf(key)?.length !== 0);
  patch(kind, possible.map((key) => h("option", { value: key }, ORDERS[key].text)));
  const chosen = ORDERS[kind.value], targets = targetsOf(kind.value);
  patch(target, (targets ?? []).map((name) => h("option", { value: name }, name)));
  target.parentElement.hidden = !targets;
  amount.parentElement.hidden = amount.disabled = !chosen.amount;
  byId("amount").textContent = chosen.amount;
  byId("hours").textContent = chosen.period ? "Within, hours" : "For, hours";
}

function drawTimeline() {
  if (!timeline.firstChild) timeline.append(h("div"));
  patch(timeline, timelineCard(state, timeline.firstChild.clientWidth, pointed));
}

function point(event) {
  // A finger that is lifted leaves its figures on show.
  if (!state || (event.type === "pointerleave" && event.pointerType === "touch")) return;
  pointed = event.type === "pointerleave" ? null : event.clientX - timeline.firstChild.getBoundingClientRect().left;
  drawTimeline();
}

function draw() {
  document.body.classList.toggle("stale", lost);
  const since = state ? ` What you see is from ${local(state.page.now_s, state.page.timezone, "day")}.` : "";
  Object.assign(byId("lost"), { hidden: !lost, textContent: `The daemon does not answer.${since} Trying again.` });
  document.querySelector("main").hidden = !state;
  patch(byId("top"), state && topCard(state, lost));
  if (!state) return;
  document.title = `${lost || state.alarms.some((alarm) => !alarm.acknowledged) ? "⚠ " : ""}${state.site}`;
  const cards = { alarms: alarmsCard, flows: flowsCard, savings: savingsCard, equipment: equipmentCard, overrides: overridesCard, forecasts: forecastsCard, devices: devicesCard };
  for (const [id, card] of Object.entries(cards)) patch(byId(id), card(state));
  patch(byId("fleets"), fleetCards(state, showAll));
  drawTimeline();
  drawOrderForm();
}

async function poll() {
  const turn = ++asked;
  clearTimeout(pollTimer);
  const answer = await request("api/state").then((response) => (response.status === 401 ? null : response.json())).catch(() => undefined);
  if (turn !== asked) return;
  lost = answer !== null && !answer?.page;
  if (!lost) {
    state = answer;
    if (token && !state?.unlocked) {
      setToken("");
      toast("That token is not the right one.");
    }
    if (!state || state.unlocked) unlock.hidden = Boolean(state);
  }
  // With no right to look, there is nothing to ask for until a token is entered.
  if (answer !== null && !document.hidden) pollTimer = setTimeout(poll, lost || state.page.speed > 1 ? 1500 : 4000);
  draw();
}

async function send(command) {
  const reply = await request("api/command", { method: "POST", body: JSON.stringify(command) })
    .then((response) => response.json())
    .catch(() => ({ error: "No reply came. Check whether the command took effect." }));
  toast(reply.error ?? reply.warning ?? reply.override?.text ?? "Done.");
  await poll();
  // The cycle that obeys the command follows within a second.
  clearTimeout(pollTimer);
  pollTimer = setTimeout(poll, 1000);
}

function start() {
  const given = /^#token=(.+)/.exec(location.hash);
  if (given) {
    history.replaceState(null, "", location.pathname);
    setToken(new URLSearchParams(`token=${given[1].replaceAll("+", "%2B")}`).get("token"));
  }
  poll();
}

document.addEventListener("click", ({ target }) => {
  const { command, action } = target.closest("button")?.dataset ?? {};
  if (command) send(JSON.parse(command));
  if (action === "unlock" && !(unlock.hidden = !unlock.hidden)) unlock.elements.token.focus();
  if (action === "lock") setToken("");
  if (action === "all") showAll = true;
  if (action) poll();
});
unlock.addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(unlock.elements.token.value.trim());
  unlock.reset();
  poll();
});
for (const type of ["pointerdown", "pointermove", "pointerleave"]) timeline.addEventListener(type, point);
order.addEventListener("change", drawOrderForm);
order.addEventListener("submit", (event) => {
  event.preventDefault();
  const { kind, target, amount, hours } = order.elements, { command = kind.value, period = "for", fields } = ORDERS[kind.value];
  send({ command, target: target.value || null, [period]: `${hours.valueAsNumber}h`, ...fields(amount.valueAsNumber) });
});
document.addEventListener("visibilitychange", poll);
addEventListener("hashchange", start);
addEventListener("resize", draw);
start();
