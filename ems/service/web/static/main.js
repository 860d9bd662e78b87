// Polling, the token, the views and the commands.
const PATIENCE_MS = 8000, ARROW_STEP_PX = 4, MOST_ANSWERS = 12;
/** By the first word of the address's #fragment: a tab's name, and a function that gives its cards. */
const VIEWS = { now: ["Now", nowView], plan: ["Plan", planView], history: ["History", historyView], equipment: ["Equipment", equipmentView], log: ["Log", logView] };
const unlock = byId("unlock"), main = document.querySelector("main");
/** What the visitor has chosen to see. */
const choices = { slotMinutes: 60, pointed: null };
/** `state` is the latest answer of api/v1/status. */
let state = null, lost = false, pollTimer, toastTimer, polls = 0, commandsSent = 0;
let token = stored((storage) => storage.getItem("token")) ?? "";
/** By route, with the one that was used last at the end. */
const answers = new Map();

const isPhone = () => matchMedia("(max-width: 640px)").matches;
const waitingFor = (answer) => h(answer?.error ? "p.bad" : "p.quiet", answer?.error ?? "Loading…");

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
  return fetch(`api/v1/${path}`, { headers, signal: AbortSignal.timeout(PATIENCE_MS), ...options });
}

/** For a view: the latest answer of that route, if any. It is asked for again once something has happened. */
function fetched(path) {
  const answer = answers.get(path) ?? {}, news = [state.cycles, state.planned, commandsSent, ...state.alarms.map((alarm) => alarm.id)].join();
  answers.delete(path);
  answers.set(path, answer);
  if (answers.size > MOST_ANSWERS) answers.delete(answers.keys().next().value);
  if (!answer.asking && !lost && (answer.news !== news || (answer.body.error && answer.poll !== polls))) {
    answer.asking = true;
    request(path).then((response) => response.json()).catch(() => ({ error: "This could not be fetched. Trying again." })).then((body) => {
      Object.assign(answer, { body, news, poll: polls, asking: false });
      draw();
    });
  }
  return answer.body;
}

function draw() {
  document.body.classList.toggle("stale", lost);
  const since = state ? ` What you see is from ${local(seconds(state.now), "day")}.` : "";
  Object.assign(byId("lost"), { hidden: !lost, textContent: `The daemon does not answer.${since} Trying again.` });
  const [asked, detail] = location.hash.slice(1).split("/"), view = Object.hasOwn(VIEWS, asked) ? asked : "now";
  patch(byId("top"), state && header(lost));
  patch(byId("tabs"), state && Object.entries(VIEWS).map(([key, [name]]) => h("a", { href: `#${key}`, "aria-current": key === view ? "page" : null }, name)));
  patch(byId("alarms"), state && standingAlarms(view));
  patch(main, state && VIEWS[view][1](detail));
  if (state) document.title = `${verdict(lost)[0] === "bad" ? "⚠ " : ""}${state.site}`;
}

async function poll() {
  const turn = ++polls;
  clearTimeout(pollTimer);
  const answer = await request("status").then((response) => (response.status === 401 ? null : response.json())).catch(() => undefined);
  if (turn !== polls) return;
  lost = answer !== null && !answer?.api_version;
  if (!lost) {
    state = answer;
    if (token && !state?.unlocked) {
      setToken("");
      toast("That token is not the right one.");
    }
    if (!state || state.unlocked) unlock.hidden = Boolean(state);
  }
  // With no right to look, there is nothing to ask for until a token is entered.
  if (answer !== null && !document.hidden) pollTimer = setTimeout(poll, lost || state.speed > 1 ? 1500 : 4000);
  draw();
}

async function send(command, refused = toast) {
  const reply = await request("command", { method: "POST", body: JSON.stringify(command) })
    .then((response) => response.json())
    .catch(() => ({ error: "No reply came. Check whether the command took effect." }));
  if (reply.error) refused(reply.error);
  commandsSent += 1;
  await poll();
  // Only now: a new override moves the buttons, and the next press must not come before that.
  if (!reply.error) toast(present([reply.override && `${reply.override.text}.`, reply.warning]).join(" ") || "Done.");
  // The cycle that obeys the command follows within a second.
  clearTimeout(pollTimer);
  pollTimer = setTimeout(poll, 1000);
  return reply;
}

function followAddress() {
  const given = /^#token=(.+)/.exec(location.hash);
  if (given) {
    history.replaceState(null, "", location.pathname);
    setToken(new URLSearchParams(`token=${given[1].replaceAll("+", "%2B")}`).get("token"));
  }
  choices.pointed = null;
  scrollTo(0, 0);
  draw();
  poll();
}

function point(event) {
  const chart = event.target.closest(".timeline");
  // A finger that is lifted leaves its figures on show.
  if (!chart && (event.pointerType === "touch" || choices.pointed === null)) return;
  choices.pointed = chart && event.clientX - chart.getBoundingClientRect().left;
  draw();
}

document.addEventListener("click", (event) => {
  const pressed = event.target.closest("button, [data-href]");
  if (!pressed || pressed.ariaDisabled === "true") return;
  const { command, ask: question, target, choose, href, action } = pressed.dataset;
  if (command) send(JSON.parse(command));
  if (question) ask(QUESTIONS[question](target));
  if (href) location.hash = href;
  if (choose) Object.assign(choices, JSON.parse(choose));
  if (action === "dismiss") document.querySelector("dialog").close();
  if (action === "unlock" && !(unlock.hidden = !unlock.hidden)) unlock.elements.token.focus();
  if (action === "lock") setToken("");
  if (action === "lock") poll();
  if (choose) draw();
});
unlock.addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(unlock.elements.token.value.trim());
  unlock.reset();
  poll();
});
for (const type of ["pointerdown", "pointermove"]) document.body.addEventListener(type, point);
main.addEventListener("keydown", (event) => {
  const by = { ArrowLeft: -ARROW_STEP_PX, ArrowRight: ARROW_STEP_PX }[event.key];
  if (!by || !event.target.matches(".timeline")) return;
  event.preventDefault();
  choices.pointed = Math.min(Math.max((choices.pointed ?? AXIS_WIDTH) + by, AXIS_WIDTH), chartWidth() - 4);
  draw();
});
main.addEventListener("change", ({ target }) => {
  if (target.id === "day" && target.value && target.validity.valid) location.hash = `#history/${target.value}`;
});
document.addEventListener("visibilitychange", poll);
addEventListener("hashchange", followAddress);
addEventListener("resize", draw);
followAddress();
