// What it means to do, as a chart and as a table of slots.
const ACTIONS = { charge: "charging", discharge: "supplying", heat: "heating", cool: "cooling", run: "running", curtail: "turned down by" };

function timelineCard(plan) {
  if (!plan?.past) return card("timeline", head("What happened, and the plan"), waitingFor(plan));
  const now = seconds(plan.now), { past, steps } = plan;
  const from = Math.max(now - (isPhone() ? 6 : 24) * HOUR_S, Math.min(past.start_s[0] ?? now, now - 2 * HOUR_S));
  const to = Math.max(now + HOUR_S, Math.min(steps?.end_s.at(-1) ?? now, now + 24 * HOUR_S));
  return card("timeline",
    head("What happened, and the plan"),
    plan.breaches.map((breach) => h("p.warn", `The plan falls short. ${breach}.`)),
    timeline({ past, plan: steps ?? undefined, from, to }));
}

function slotActions({ actions }) {
  const colour = (name) => assetNamed(name)?.traits.colour ?? "load";
  const doing = ({ name, action }) => (assetNamed(name)?.chargers?.length ? ACTIONS.charge : ACTIONS[action]);
  const reaches = ({ soc, temperature_c: celsius }) => (known(soc) ? ` → ${percent(soc)}` : known(celsius) ? ` → ${degrees(celsius)}` : "");
  return h("div.actions", actions.map((each) =>
    h(`span.dot.${colour(each.name)}`, h("span", `${each.name}: ${doing(each)} ${watts(each.power_w)}`, h("span.quiet.wide", reaches(each))))));
}

function slotsCard(plan) {
  if (!plan?.slots) return null;
  if (!plan.slots.length) return card("slots", head("Slot by slot"), h("p.quiet", "There is no plan at present."));
  const { slots } = plan, newDay = (slot) => slot === slots[0] || local(seconds(slot.start)) === "00:00";
  return card("slots",
    head("Slot by slot", group("Length of a slot", choiceButton("1 hour", "slotMinutes", 60), choiceButton("15 min", "slotMinutes", 15))),
    h("p.quiet", `It aims for ${OBJECTIVES[state.objective].replace("L", "l")}, and expects a bill of ${money(plan.cost)} by ${when(slots.at(-1).end)}. Powers are means. `,
      `Prices are in ${state.currency}/kWh`, slots.some((slot) => slot.price_estimated) && ", and ≈ marks one that is not published yet", "."),
    table([
      ["From", "time", (slot) => [newDay(slot) && h("strong", local(seconds(slot.start), "weekday").split(/[ ,]/)[0], " "), local(seconds(slot.start))]],
      ["Buy", "number", (slot) => `${slot.price_estimated ? "≈" : ""}${price(slot.import_price)}`],
      slots.some((slot) => slot.export_price) && ["Sell", "number.wide", (slot) => price(slot.export_price)],
      ["Actions", "text", slotActions],
      anyAsset("produces") && ["Solar", "number.wide", (slot) => slot.pv_w >= LEAST_FLOW_W && watts(slot.pv_w)],
      ["Use", "number.wide", (slot) => watts(slot.load_w)],
      ["Grid", "number.wide", (slot) => watts(slot.grid_w)],
      ["Cost", "number", (slot) => amount(slot.cost)],
    ], slots));
}

function forecastsCard() {
  const skills = Object.entries(state.forecast_skill), short = (value) => Number(value?.toPrecision(3));
  const score = ({ rmse, naive_rmse: naive }) =>
    naive > 0 && h(rmse <= naive ? "span.good" : "span.bad", `${percent(Math.abs(1 - rmse / naive))} ${rmse <= naive ? "better" : "worse"}`);
  return card("forecasts",
    head("Forecasts", skills.length ? "against “same as yesterday”" : "They are scored after the first days."),
    skills.map(([name, skill]) => h("div.row",
      h("div", h("p", name), h("p.quiet", `A typical day-ahead error of ${short(skill.rmse)}\u00a0${skill.unit} (RMS), over ${measure(skill.hours, 0, "h")}`)),
      score(skill))));
}

function planView() {
  const plan = fetched(`plan?slot_minutes=${choices.slotMinutes}`);
  return [timelineCard(plan), slotsCard(plan), forecastsCard()];
}
