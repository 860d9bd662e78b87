// The header, the alarms, and the first view: is all well, and what is it doing?
const TROUBLES = { stuck: "The control cycle is stuck", failing: "The control cycle fails" };
const OBJECTIVES = { cost: "Least cost", autonomy: "Least import", co2: "Least CO₂" };
const MOST_ALARMS = 3, MOST_DOING = 12, FEW_ASSETS = 2;

/** Its colour and its words. It is green only with no alarm, acknowledged or not. */
function verdict(lost) {
  const { alarms } = state, safe = state.mode === "safe", count = plural(alarms.length, "alarm");
  if (lost || TROUBLES[state.status]) return ["bad", lost ? "No contact" : TROUBLES[state.status]];
  if (alarms.some((alarm) => !alarm.acknowledged)) return ["bad", safe ? `${count}, and safe mode` : count];
  if (safe) return ["warn", "Safe mode: control is off"];
  if (alarms.length) return ["warn", `${count}, acknowledged`];
  if (state.status === "starting" || state.following === "nothing") return ["warn", "Starting"];
  if (state.devices.failing) return ["warn", `No answer from ${plural(state.devices.failing, "device")}`];
  return state.following === "plan" ? ["good", "All is well"] : ["warn", "No plan yet: following the rule"];
}

function header(lost) {
  const [colour, words] = verdict(lost);
  const notes = [
    local(seconds(state.now), "full"),
    state.speed !== 1 && `${state.speed}× real time`,
    state.dry_run && "dry run: nothing is switched",
    state.simulated && "simulated devices",
    state.generated.length && `generated ${state.generated.join(", ")}`,
  ];
  return [
    h("h1", state.site),
    h(`p.status.${colour}`, { role: "status" }, words),
    h("button", { "data-action": state.unlocked ? "lock" : "unlock" }, state.unlocked ? "Lock" : "Unlock controls"),
    h("p.quiet.notes", present(notes).join(" · ")),
  ];
}

/** New alarms stand above every view, and acknowledged ones above the first and the log. */
function standingAlarms(view) {
  const fresh = state.alarms.filter((alarm) => !alarm.acknowledged);
  const alarms = [...fresh, ...state.alarms.filter((alarm) => alarm.acknowledged && ["now", "log"].includes(view))];
  const shown = view === "log" ? alarms : alarms.slice(0, MOST_ALARMS);
  return [
    shown.map((alarm) => h("div.row",
      h("div", h(alarm.acknowledged ? "p" : "p.bad", alarm.message), h("p.quiet", `Since ${when(alarm.since)}`, alarm.acknowledged && " · acknowledged")),
      !alarm.acknowledged && state.unlocked && commandButton("Acknowledge", { command: "acknowledge", alarm: alarm.id }))),
    (shown.length < alarms.length || (state.unlocked && fresh.length > 1)) && h("div.row",
      h("span", shown.length < alarms.length && h("a", { href: "#log" }, `See all ${alarms.length}`)),
      state.unlocked && fresh.length > 1 && commandButton("Acknowledge all", { command: "acknowledge", alarm: "all" })),
  ];
}

function flowsCard() {
  const cost = `Buying costs ${price(state.import_price)} ${state.currency}/kWh${state.price_estimated ? " (estimated)" : ""}.`;
  const strip = () => h("div.strip", flows().map(({ colour, name, power, doing }) => h(`div.${colour}`, h("p", name), h("p.power", power), h("p.quiet", doing))));
  return card("flows",
    !isPhone() && head("Power", `measured at ${local(seconds(state.time))}`),
    isPhone() ? strip() : flowPicture(),
    h("p.quiet", cost, flows().some(({ key }) => state.estimated.includes(key)) && " ≈ is estimated."));
}

const may = (command, name) => state.unlocked && state.targets[command]?.includes(name);
const inForce = (command, name) => state.overrides.findLast((each) => each.command === command && each.target === name && seconds(each.from) <= seconds(state.now) + 1);
const assetPower = (asset) => `${asset.metered ? "" : "≈"}${watts(Math.abs(asset.power_w))}`;

/** Its charge or temperature, in red when that is outside its limits. */
function level(asset) {
  const { soc, temperature_c: celsius, traits } = asset;
  if (traits.stores) return h(known(soc) && soc < asset.soc_min - 0.02 ? "span.bad" : "span", percent(soc));
  const outside = known(celsius) && (celsius < (asset.min_c ?? -Infinity) - 0.5 || (traits.is_room && celsius > (asset.max_c ?? Infinity) + 0.5));
  return traits.has_temperature && h(outside ? "span.bad" : "span", degrees(celsius));
}

function everydayControls(asset) {
  const { name } = asset, action = inForce("battery", name)?.action ?? "auto";
  const battery = (text, wanted) => commandButton(text, { command: "battery", target: name, action: wanted }, { "aria-pressed": wanted === action });
  return [
    may("comfort", name) && asset.traits.is_room && group(`Comfort of ${name}`,
      commandButton("Cooler", { command: "comfort", target: name, change_k: -1 }), commandButton("Warmer", { command: "comfort", target: name, change_k: 1 })),
    may("battery", name) && group(`Run ${name}`, battery("Auto", "auto"), battery("Charge now", "charge"), battery("Hold", "hold")),
    may("deadline", name) && asset.deadline && askButton("Later…", "deadline", name, { "aria-label": `A later deadline for ${name}` }),
    may("charge", name) && askButton("Charge by…", "charge", name, { "aria-label": `Charge ${name} by a time` }),
  ];
}

/** What is controlled comes first, and stores first of those. */
function byInterest(assets) {
  const rank = ({ traits }) => [traits.stores, traits.has_temperature, traits.controlled, !traits.produces, true].indexOf(true);
  return assets.toSorted((a, b) => rank(a) - rank(b));
}

function doingCard() {
  const assets = byInterest(state.assets.filter((asset) => asset.traits.controlled || asset.reason !== "uncontrolled"));
  const row = (asset) => h("div.row.doing",
    h("div",
      h("p.line", h(`strong.dot.${asset.traits.colour}`, h("span", asset.name)), level(asset),
        Math.abs(asset.power_w) >= LEAST_FLOW_W && h("span.quiet", assetPower(asset)),
        asset.laptops && h("span.quiet", `${asset.laptops.filter((member) => member.on).length} of ${plural(asset.laptops.length, "outlet")} on`)),
      h("p.reason", asset.reason_text),
      asset.laptops?.length <= MOST_TILES && memberColumns(asset.laptops)),
    !isPhone() && h("div.tools", everydayControls(asset)));
  return card("doing",
    head("What it is doing"),
    assets.length ? assets.slice(0, MOST_DOING).map(row) : h("p.quiet", "It only watches: nothing on this site needs a decision now."),
    assets.length > MOST_DOING && h("div.row", h("a", { href: "#equipment" }, `See all ${assets.length}`)),
    !isPhone() && assets.length <= FEW_ASSETS && comingUp(fetched("plan")));
}

function comingUp(plan) {
  const slots = plan?.slots?.slice(1).filter((slot) => slot.actions.length).slice(0, 3) ?? [];
  return slots.length && h("div.coming", h("p.quiet", "Coming up"), slots.map((slot) => h("div.line", h("span", local(seconds(slot.start))), slotActions(slot))));
}

function moneyCard() {
  const { today, month, lifetime } = state.totals;
  const period = (name, href, totals, note) => h("a.sum", { href }, figure(name, money(totals.saved), note));
  return card("savings",
    h("div.figures",
      h("a.sum", { href: `#history/${today.period}` }, figure("Bill today", money(today.bill), `${kwh(today.import_kwh)} bought`)),
      period("Saved today", `#history/${today.period}`, today, storedNote(today) || "against no control"),
      period("Saved this month", `#history/${month.period}`, month, `on a bill of ${money(month.bill)}`),
      period("Saved in all", "#history/all", lifetime, `in ${plural(lifetime.days, "day")}`)),
    savingMethod(lifetime));
}

/** On a phone the assets' controls are here too, which leaves the first screen to what it is doing. */
function controlsCard() {
  const safe = state.mode === "safe", assets = isPhone() && !safe ? byInterest(state.assets) : [];
  const controlled = assets.map((asset) => [asset.name, present(everydayControls(asset))]).filter(([, controls]) => controls.length);
  if (!state.unlocked && !state.overrides.length) return null;
  return card("controls",
    head(state.unlocked ? "Controls" : "Overrides", !state.overrides.length && "No override is in force."),
    state.overrides.map((override) => h("div.row.override", h("span", override.text),
      state.unlocked && commandButton("Cancel", { command: "cancel", override: override.id }, { "aria-label": `Cancel: ${override.text}` }))),
    controlled.slice(0, MOST_DOING).map(([name, controls]) => h("div.row", h("span", name), h("div.tools", controls))),
    state.unlocked && h("div.tools",
      safe && commandButton("Resume control", { command: "mode", mode: "auto" }, { class: "primary" }),
      state.targets.comfort.length && askButton("Away…", "away"), askButton("Limit import…", "limit"), askButton("Aim…", "objective"),
      commandButton("Replan", { command: "replan" }), !safe && askButton("Safe mode…", "safe")));
}

function nowView() {
  if (!state.time) return [card("waiting", h("p.quiet", "Waiting for the first cycle.")), controlsCard()];
  const controls = controlsCard(), urgent = state.mode === "safe";
  return [urgent && controls, flowsCard(), doingCard(), moneyCard(), !urgent && controls, !isPhone() && timelineCard(fetched("plan"))];
}
