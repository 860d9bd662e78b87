// What was used, paid and saved. A period is "all", "2025", "2025-03" or "2025-03-10".
const SPANS = { 10: "Day", 7: "Month", 4: "Year", 3: "All" };
const dateOf = (period) => new Date(`${period}${"0000-01-01".slice(period.length)}T12:00Z`);
const dateText = (period, style) => dateOf(period).toLocaleDateString("en-GB", { timeZone: "UTC", ...style });

function periodName(period, short = false) {
  if (period.length < 7) return period === "all" ? "Since the start" : period;
  const day = period.length === 10 && { weekday: "short", day: "numeric" };
  return dateText(period, short ? day || { month: "short" } : { ...day, month: day ? "short" : "long", year: "numeric" });
}

function shifted(period, by) {
  const date = dateOf(period), [years, months, days] = [4, 7, 10].map((length) => by * (period.length === length));
  date.setUTCFullYear(date.getUTCFullYear() + years, date.getUTCMonth() + months, date.getUTCDate() + days);
  return date.toISOString().slice(0, period.length);
}

function periodBar(period) {
  const today = state.totals.today.period, first = state.totals.lifetime.first_day ?? today;
  const day = period === "all" || today.startsWith(period) ? today : [first, period + "0000-01-01".slice(period.length)].sort()[1];
  const step = (text, label, by) => {
    const next = shifted(period, by), exists = next >= first.slice(0, next.length) && next <= today;
    return h("button", { "data-href": `#history/${next}`, "aria-label": label, "aria-disabled": !exists }, text);
  };
  return h("div.periods",
    h("div.stepper", period !== "all" && step("‹", "Earlier", -1), h("h2", periodName(period)), period !== "all" && step("›", "Later", 1)),
    group("Period", [10, 7, 4, 3].map((length) =>
      h("button", { "data-href": `#history/${length === 3 ? "all" : day.slice(0, length)}`, "aria-pressed": period.length === length }, SPANS[length]))),
    h("input", { id: "day", type: "date", value: day, min: first, max: today, "aria-label": "Go to a day" }));
}

/** A day that ends with fuller batteries has paid for some of the next. */
function storedNote({ stored_change_kwh: stored, import_kwh: bought }) {
  return Math.abs(stored) > Math.max(0.05, 0.05 * bought) && `with ${kwh(Math.abs(stored))} ${stored < 0 ? "less" : "more"} in store`;
}

function savingMethod(totals) {
  return h("details",
    h("summary", "How the saving is worked out"),
    h("p", "The bill is the energy through the grid meter at your tariff, with any demand charge. Standing charges and battery wear are left out. ",
      "The saving is what the same building would have paid with no control, less that bill."),
    h("p", "That building is a model, which runs beside the real one on the same measured sun, use and weather:"),
    h("ul", state.saving_method.map((sentence) => h("li", sentence))),
    h("p", "A single day can show a loss, when energy was bought or stored for the next. Judge by a month."),
    totals.battery_only_hours > 0 && h("p", `${duration(totals.battery_only_hours * HOUR_S)} were recorded by an earlier release. Their saving counts the batteries alone.`));
}

function totalsFigures(totals) {
  const share = totals.uncontrolled_bill > 0.005 && totals.saved > 0 && totals.bill >= 0 && `${percent(totals.saved / totals.uncontrolled_bill)} less`;
  const estimatedH = totals.hours - totals.metered_hours;
  return [
    h("div.figures",
      figure("Bill", money(totals.bill), `${amount(totals.uncontrolled_bill)} with no control`),
      figure("Saved", money(totals.saved), present([share, storedNote(totals)]).join(", ")),
      figure("Bought", kwh(totals.import_kwh), totals.export_kwh >= 0.005 && `${kwh(totals.export_kwh)} sold`),
      figure("Used", kwh(totals.load_kwh), totals.pv_kwh > 0 && `${kwh(totals.pv_kwh)} of solar made`),
      figure("Peak import", watts(totals.peak_import_w), totals.demand_cost > 0 ? `${money(totals.demand_cost)} of the bill` : "mean of 15 minutes"),
      known(totals.discomfort_kh) && figure("Discomfort", measure(totals.discomfort_kh, 1, "K·h"), "outside comfort bands")),
    h("p.quiet", `Recorded for ${duration(totals.hours * HOUR_S)}`,
      estimatedH < 0.02 ? ", all from the grid meter." : totals.metered_hours ? `, of which ${duration(estimatedH * HOUR_S)} without the grid meter, and so estimated.` : ", all estimated without the grid meter."),
    savingMethod(totals),
  ];
}

/** Every day of a month, and every month of a year, has its place even with no record. */
function partColumns(period, parts) {
  const first = period === "all" ? parts[0].period : `${period}-01`, columns = [];
  for (let each = first; period === "all" ? each <= parts.at(-1).period : each.startsWith(period); each = shifted(each, 1)) {
    const part = parts.find((one) => one.period === each), label = each.length === 10 ? `${Number(each.slice(8))}` : periodName(each, true);
    columns.push({ label, href: part && `#history/${each}`, values: part ? [part.uncontrolled_bill, part.bill] : [] });
  }
  return columns;
}

function partsCard({ period, parts }) {
  const any = (key) => parts.some((part) => part[key]), name = SPANS[parts[0].period.length];
  return card("parts",
    bars(`Bill by ${name.toLowerCase()}, ${state.currency}`, partColumns(period, parts), ["faint", "grid"]),
    h("div.legend", h("span.block.solid.faint", h("span.quiet", "With no control")), h("span.block.solid.grid", "Paid")),
    table([
      [name, "time", (part) => h("a", { href: `#history/${part.period}` }, periodName(part.period, true))],
      ["Bill", "number", (part) => amount(part.bill)],
      ["Saved", "number", (part) => amount(part.saved)],
      ["Bought", "number", (part) => kwh(part.import_kwh)],
      any("export_kwh") && ["Sold", "number.wide", (part) => kwh(part.export_kwh)],
      any("pv_kwh") && ["Solar", "number.wide", (part) => kwh(part.pv_kwh)],
      ["Used", "number.wide", (part) => kwh(part.load_kwh)],
      ["Peak", "number.wide", (part) => watts(part.peak_import_w)],
      parts.some((part) => known(part.discomfort_kh)) && ["Discomfort", "number.wide", (part) => known(part.discomfort_kh) && measure(part.discomfort_kh, 1, "K·h")],
      any("alarms") && ["Alarms", "number", (part) => part.alarms && h("span.bad", `${part.alarms}`)],
    ], parts.toReversed()));
}

function assetTotalsCard({ assets }) {
  const rows = Object.entries(assets ?? {}).map(([name, totals]) => ({ name, ...totals }));
  const range = (row) => (known(row.lowest_c) ? `${fixed(row.lowest_c, 1)} to ${degrees(row.highest_c)}` : known(row.lowest_soc) && `${percent(row.lowest_soc)} to ${percent(row.highest_soc)}`);
  return rows.length && card("by-asset", head("By equipment"), table([
    ["Name", "text", (row) => row.name],
    ["Energy", "number", (row) => [
      (row.drawn_kwh >= 0.005 || !(row.given_kwh >= 0.005)) && h("p", `${kwh(row.drawn_kwh ?? 0)} in`), row.given_kwh >= 0.005 && h("p", `${kwh(row.given_kwh)} out`)]],
    rows.some(range) && ["Range", "number", range],
    rows.some((row) => known(row.discomfort_kh)) && ["Discomfort", "number.wide", (row) => known(row.discomfort_kh) && measure(row.discomfort_kh, 1, "K·h")],
  ], rows));
}

/** A run of one reason is one row, with the figures that it began with. */
function decisionsCard(decisions) {
  const names = [...new Set(decisions.map((each) => each.name))], chosen = names.includes(choices.decisionsOf) ? choices.decisionsOf : names[0];
  const wording = (decision) => decision?.text.replace(/[\d.:]+/g, "");
  const runs = decisions.filter((each) => each.name === chosen).filter((each, index, all) => wording(each) !== wording(all[index - 1]));
  return names.length && card("why",
    head("Why", names.length === 1 ? chosen : h("div.tools", names.map((name) =>
      h("button", { "data-choose": JSON.stringify({ decisionsOf: name }), "aria-pressed": name === chosen }, name)))),
    table([["From", "time", (each) => local(seconds(each.time))], ["Decision", "text", (each) => each.text]], runs));
}

function dayCards(history) {
  const { cycles, decisions } = history;
  if (!cycles?.start_s.length) return card("day-chart", h("p.quiet", history.problem ?? "The detail of this day is no longer kept, as it is older than keep_days. Its totals stay."));
  const more = (timeS) => Object.values(Object.fromEntries(decisions.filter((each) => seconds(each.time) <= timeS).map((each) => [each.name, each])))
    .map((each) => h("p.reason", h("strong", `${each.name}: `), each.text));
  return [card("day-chart", timeline({ past: cycles, from: seconds(history.start), to: seconds(history.end), more })), decisionsCard(decisions)];
}

function historyView(asked) {
  const period = /^(all|\d{4}(-\d\d){0,2})$/.test(asked) && (asked === "all" || dateOf(asked).getTime()) ? asked : state.totals.month.period;
  const history = fetched(`history/${period}`), recorded = history?.totals?.days > 0;
  const events = period.length === 10 && recorded && ["alarms", "commands"].map((kind) => fetched(`${kind}?period=${period}`));
  return [
    card("totals", periodBar(period), !history?.totals ? waitingFor(history) : recorded ? totalsFigures(history.totals) : h("p.quiet", "Nothing was recorded in this period.")),
    recorded && [period.length === 10 ? dayCards(history) : partsCard(history), assetTotalsCard(history.totals)],
    events && events[0]?.alarms?.length && alarmLogCard(events[0]),
    events && events[1]?.commands?.length && commandLogCard(events[1]),
  ];
}
