// Each card is a function from the daemon's state to its elements.
const MOST_TILES = 60;
const TROUBLES = { starting: "Starting", stuck: "The control cycle is stuck", failing: "The control cycle fails" };
const FOLLOWING = { plan: "Following the plan", rule: "No plan: following the rule", nothing: "Control is resuming" };

const head = (title, ...aside) => h("div.head", h("h2", title), h("div.quiet", aside));
const when = (state, time) => local(Date.parse(time) / 1000, state.page.timezone, "day");
const commandButton = (text, command, more = {}) => h("button", { "data-command": JSON.stringify(command), ...more }, text);
const choice = (label, options) => h("div.switch", { role: "group", "aria-label": label },
  options.map(([text, command, pressed]) => commandButton(text, command, { "aria-pressed": pressed })));

function topCard(state, lost) {
  const { page } = state, safe = state.mode === "safe";
  const trouble = lost ? "No contact" : TROUBLES[page.status];
  const notes = [
    local(page.now_s, page.timezone, "full"),
    page.speed !== 1 && `${page.speed}× real time`,
    state.dry_run && "dry run: nothing is switched",
    page.simulated && "simulated devices",
    state.generated.length && `generated ${state.generated.join(", ")}`,
  ];
  return [
    h("div", h("h1", state.site), h("p.quiet", present(notes).join(" · "))),
    h("div.tools",
      h(`span.status.${trouble ? "bad" : safe ? "pv" : "store"}`, trouble ?? (safe ? "Safe mode: control is off" : FOLLOWING[state.following])),
      state.unlocked && choice("Mode", [["Auto", { command: "mode", mode: "auto" }, !safe], ["Safe", { command: "mode", mode: "safe" }, safe]]),
      state.unlocked && commandButton("Replan", { command: "replan" }),
      h("button", { "data-action": state.unlocked ? "lock" : "unlock" }, state.unlocked ? "Lock" : "Unlock controls")),
  ];
}

function alarmsCard(state) {
  const alarms = state.alarms.toSorted((a, b) => a.acknowledged - b.acknowledged), several = alarms.filter((alarm) => !alarm.acknowledged).length > 1;
  return alarms.length && [
    head(plural(alarms.length, "alarm"), state.unlocked && several && commandButton("Acknowledge all", { command: "acknowledge", alarm: "all" })),
    h("div.scroll", alarms.map((alarm) => h("div.row",
      h("div", h(alarm.acknowledged ? "p" : "p.bad", alarm.message), h("p.quiet", `Since ${when(state, alarm.since)}`)),
      alarm.acknowledged ? h("span.quiet", "Acknowledged") : state.unlocked && commandButton("Acknowledge", { command: "acknowledge", alarm: alarm.id })))),
  ];
}

function flowsCard(state) {
  if (!state.assets) return [head("Now"), h("p.quiet", "Waiting for the first cycle.")];
  const price = `Buying costs ${fixed(state.import_price, 3)} ${state.currency}/kWh${state.price_estimated ? " (estimated)" : ""}.`;
  return [head("Now", `as decided at ${local(Date.parse(state.time) / 1000, state.page.timezone)}`), flowPicture(state), h("p.quiet", price)];
}

function timelineCard(state, width, pointed) {
  const solar = anyAsset(state, "produces");
  const legend = h("div.legend", solar && h("span.pv", "Solar"), h("span.load", "Use"), h("span.grid", "Grid"), h("span.grid.planned", "Grid, as planned"));
  return [
    head("What happened, and the plan", legend),
    timelineChart(state, width, pointed),
    state.page.plan?.breaches.map((breach) => h("p.quiet", `The plan falls short. ${breach}.`)),
  ];
}

function savingsCard(state) {
  const { today, month } = state.page, money = (amount) => `${fixed(amount, 2)} ${state.currency}`;
  const figure = (name, value, note) => h("div", h("p.quiet", name), h("p.figure", value), h("p.quiet", note));
  const stores = anyAsset(state, "stores");
  const period = (name, sums) => {
    const saved = sums.plain_cost - sums.cost, stored = sums.stored_change_kwh;
    return [
      figure(`Bill, ${name}`, money(sums.cost), `${kwh(sums.import_kwh)} bought, ${kwh(sums.export_kwh)} exported`),
      stores && figure(`${saved > -0.005 ? "Saved" : stored > 0 ? "Spent on charging" : "Spent extra"}, ${name}`, money(Math.abs(saved)), `with ${kwh(Math.abs(stored))} ${stored < 0 ? "less" : "more"} in store`),
    ];
  };
  return [
    h("div.figures", period("today", today), month.days > 1 && period(`${month.days} days`, month)),
    h("p.quiet", stores && "Savings are against the same use at the same times, with every battery idle. ", "These are estimates, not a billing meter's."),
  ];
}

function chargeBar(soc, reserve, active) {
  return h(`svg.bar.${soc < reserve - 0.02 ? "bad" : active ? "store" : "load"}`,
    h("rect.track", { width: "100%", height: 8, rx: 4 }),
    known(soc) && h("rect.level", { width: `${Math.max(0, 100 * soc)}%`, height: 8, rx: 4 }),
    reserve > 0 && h("rect.mark", { x: `${100 * reserve}%`, width: 1.5, height: 8 }));
}

function holdSwitch(state, target) {
  if (!state.unlocked || !state.page.switchable.includes(target)) return null;
  const held = state.overrides.findLast((o) => o.command === "force" && o.target === target && Date.parse(o.from) / 1000 <= state.page.now_s + 1);
  return choice(`Hold ${target}`, [["Auto", "auto"], ["On 1 h", "on"], ["Off 1 h", "off"]].map(([text, wanted]) =>
    [text, { command: "force", target, state: wanted }, wanted === (held?.state ?? "auto")]));
}

/** Its figures may be estimates, and its outlet may not have obeyed. */
function silence(state, name) {
  const roles = state.page.silent.filter(([owner]) => owner === name).map(([, role]) => role);
  return roles.length && h("p.bad", `No answer: ${roles.join(", ")}`);
}

function laptopTile(state, laptop, reserve) {
  const outlet = h(laptop.on ? "span.store" : "span", h("span.wide", "Outlet "), h("span.state", laptop.on ? "on" : "off"));
  return h("div.tile.laptop",
    h("div.pair.name", h("span", laptop.name), h("span", percent(laptop.soc))),
    chargeBar(laptop.soc, reserve, laptop.on),
    h("div.pair.quiet", outlet, known(laptop.health) && h("span", `health ${percent(laptop.health)}`)),
    silence(state, laptop.name),
    h("p.reason", laptop.reason_text),
    holdSwitch(state, laptop.name));
}

function fleetCards(state, showAll) {
  return state.assets?.filter((asset) => asset.laptops).map(({ name, laptops, soc }) => {
    const reserve = state.page.limits[name].soc_min, cut = !showAll && laptops.length > MOST_TILES;
    const shown = cut ? laptops.toSorted((a, b) => (a.soc ?? -1) - (b.soc ?? -1)).slice(0, MOST_TILES) : laptops;
    const on = laptops.filter((laptop) => laptop.on).length;
    return h("section.card",
      head(name, `${on} of ${plural(laptops.length, "outlet")} on · mean charge ${percent(soc)} · reserve ${percent(reserve)}`),
      h("div.tiles", shown.map((laptop) => laptopTile(state, laptop, reserve))),
      cut && h("div.fields", h("span.quiet", `These are the ${MOST_TILES} emptiest.`), h("button", { "data-action": "all" }, "Show all")));
  });
}

function assetTile(state, asset) {
  const limits = state.page.limits[asset.name] ?? {}, traits = state.page.traits[asset.name], battery = traits.stores, zone = traits.has_temperature;
  const decidedW = state.page.decided_w[asset.name] ?? asset.power_w, power = watts(Math.abs(decidedW));
  const doing = battery ? (decidedW > 0 ? "Charging" : "Supplying") : !asset.setpoint_w ? "Drawing" : asset.setpoint_w > 0 ? "Heating" : "Cooling";
  const outside = known(asset.temperature_c) && (asset.temperature_c < (limits.min_c ?? -Infinity) - 0.5 || asset.temperature_c > (limits.max_c ?? Infinity) + 0.5);
  return h("div.tile.asset",
    h("div.pair.name", h("span", asset.name), h(outside ? "span.bad" : "span", battery ? percent(asset.soc) : zone ? degrees(asset.temperature_c) : power)),
    battery && chargeBar(asset.soc, limits.soc_min, true),
    h("div.pair.quiet",
      h("span", traits.label, known(limits.min_c) && known(limits.max_c) && `, ${Number(limits.min_c.toFixed(1))}–${Number(limits.max_c.toFixed(1))}\u00a0°C`),
      (battery || zone) && h("span", Math.abs(decidedW) < LEAST_FLOW_W ? "Idle" : `${doing} ${power}`),
      limits.next_run_s && h("span", `Next: ${local(limits.next_run_s, state.page.timezone, "weekday")}`)),
    sparkline(state, asset, traits),
    silence(state, asset.name),
    h("p.reason", asset.reason !== "uncontrolled" && asset.reason_text),
    holdSwitch(state, asset.name));
}

function equipmentCard(state) {
  const assets = state.assets?.filter((asset) => !asset.laptops) ?? [];
  const rank = ({ name }) => ["stores", "has_temperature", "controlled"].map((key) => state.page.traits[name][key]).concat(!state.page.traits[name].produces, true).indexOf(true);
  // One plain array or load is already in the picture of the flows.
  const shownAbove = assets.length < 2 && assets.every((asset) => asset.reason === "uncontrolled" && !state.page.traits[asset.name].controlled);
  return !shownAbove && [head("Equipment"), h("div.tiles", assets.toSorted((a, b) => rank(a) - rank(b)).map((asset) => assetTile(state, asset)))];
}

function overridesCard(state) {
  return [
    head("Overrides", `objective: ${state.objective}`),
    !state.overrides.length && h("p.quiet", "None is in force."),
    state.overrides.map((override) => h("div.row",
      h("span", override.text), state.unlocked && commandButton("Cancel", { command: "cancel", override: override.id }))),
  ];
}

function forecastsCard(state) {
  const skills = Object.entries(state.forecast_skill), short = (value) => Number(value?.toPrecision(3));
  const verdict = ({ rmse, naive_rmse: naive }) =>
    naive > 0 && h(rmse <= naive ? "span.store" : "span.bad", `${percent(Math.abs(1 - rmse / naive))} ${rmse <= naive ? "better" : "worse"}`);
  return [
    head("Forecasts", "against “same as yesterday”"),
    !skills.length && h("p.quiet", "They are scored after the first days."),
    skills.map(([name, skill]) => h("div.row",
      h("div", h("p", name), h("p.quiet", `${short(skill.rmse)}\u00a0${skill.unit} RMS, over ${measure(skill.hours, 0, "h")}`)),
      verdict(skill))),
  ];
}

function devicesCard(state) {
  const { count, failing, problems } = state.devices;
  return [
    head("Devices", failing > 0 && h("span.bad", `${failing} of ${count} failing`)),
    !count && h("p.quiet", "None is wired."),
    state.page.links.map((link) => h("div.row", h("span", link.name),
      h(link.failing ? "span.bad" : "span.store", `${link.count - link.failing} of ${link.count} answer`))),
    h("div.scroll", problems.map((device) => h("div.row", h("div",
      h("p", `${device.owner}: ${device.role}, on ${device.link}`),
      h("p.quiet", device.problem, device.last_seen && ` Last seen ${when(state, device.last_seen)}.`))))),
    failing > problems.length && h("p.quiet", `And ${failing - problems.length} more.`),
  ];
}
