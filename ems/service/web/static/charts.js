// The picture of the flows, the timeline, and the bars of the history.
const anyAsset = (trait) => state.assets.some((asset) => asset.traits[trait]);

/** `inward` is the power from each to the building's wiring. */
function flows() {
  const say = (power, positive, negative) => (Math.abs(power) < LEAST_FLOW_W ? "idle" : power > 0 ? positive : negative);
  return [
    anyAsset("produces") && { key: "pv", colour: "pv", name: "Solar", inward: state.pv_w },
    { key: "grid", colour: "grid", name: "Grid", inward: state.grid_w, doing: say(state.grid_w, "buying", "selling") },
    anyAsset("stores") && { key: "storage", colour: "store", name: "Batteries", inward: -state.storage_w, doing: say(state.storage_w, "charging", "supplying") },
    { key: "load", colour: "load", name: "Use", inward: -state.load_w },
  ].filter(Boolean).map((flow) => ({ ...flow, power: `${state.estimated.includes(flow.key) ? "≈" : ""}${watts(Math.abs(flow.inward))}` }));
}

function flowPicture() {
  const [cx, cy, radius] = [170, 160, 44];
  const places = { pv: [cx, 47], grid: [47, cy], load: [293, cy], storage: [cx, 273] };
  const nodes = flows().map((flow) => ({ ...flow, x: places[flow.key][0], y: places[flow.key][1] }));
  const largest = Math.max(LEAST_FLOW_W, ...nodes.map((node) => Math.abs(node.inward)));
  const wire = ({ colour, x, y, inward }) => {
    const flowing = Math.abs(inward) >= LEAST_FLOW_W, width = 2 + (4 * Math.abs(inward)) / largest;
    const turn = (Math.atan2(cy - y, cx - x) * 180) / Math.PI + (inward > 0 ? 0 : 180);
    const middle = `${cx + 0.32 * (x - cx)} ${cy + 0.32 * (y - cy)}`;
    return h(`g.${flowing ? colour : "idle"}`,
      h("line.wire", { x1: x, y1: y, x2: cx, y2: cy, "stroke-width": width }),
      flowing && h("path.arrow", { d: "M11 0L-6 9V-9z", transform: `translate(${middle}) rotate(${turn})` }));
  };
  const disc = ({ colour, name, x, y, power, doing }) => h(`g.${colour}`,
    h("circle", { cx: x, cy: y, r: radius }),
    h("text", { x, y: y - (doing ? 14 : 7) }, name),
    h("text.strong", { x, y: y + (doing ? 5 : 12) }, power),
    doing && h("text", { x, y: y + 21 }, doing));
  const top = anyAsset("produces") ? 0 : 110, bottom = anyAsset("stores") ? 320 : 210;
  return h("svg.flows", { viewBox: `0 ${top} 340 ${bottom - top}` },
    nodes.toSorted((a, b) => Math.abs(a.inward) - Math.abs(b.inward)).map(wire),
    h("g.load", h("circle", { cx, cy, r: 6 })),
    nodes.map(disc));
}

/** About `count` round marks, from under `low` to over `high`. */
function marks(low, high, count) {
  const rough = (high - low || 1) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 2.5, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.floor(low / step + 0.05), last = Math.max(Math.ceil(high / step - 0.05), first + 1);
  return Array.from({ length: last - first + 1 }, (_, index) => Number(((first + index) * step).toPrecision(6)));
}

const marksFromZero = (values, count) => marks(Math.min(0, ...values), Math.max(0, ...values), count);

/** A series has `start_s` and `end_s`. Each value holds between them, and the line breaks at a gap. */
function stairs(series, values, { x, y, from, to }, filled = false) {
  const runs = [];
  let endS = null;
  series.start_s.forEach((startS, index) => {
    if (!known(values[index]) || series.end_s[index] < from || startS > to) return;
    if (startS !== endS) runs.push({ left: x(Math.max(startS, from)), top: y(values[index]), path: "" });
    endS = series.end_s[index];
    runs.at(-1).path += `V${y(values[index])}H${x(Math.min(endS, to))}`;
  });
  return runs.map(({ left, top, path }) => (filled ? `M${left} ${y(0)}${path}V${y(0)}z` : `M${left} ${top}${path}`)).join("");
}

/** A state, such as a charge, moves between its times. The line breaks where it is not known. */
function slopes(timesS, values, { x, y, from, to }) {
  const shown = (index) => known(values[index]) && timesS[index] >= from && timesS[index] <= to;
  const joined = (index) => shown(index - 1) && timesS[index] - timesS[index - 1] <= Math.max(3 * state.step_s, HOUR_S + 1);
  return timesS.map((timeS, index) => (shown(index) ? `${joined(index) ? "L" : "M"}${x(timeS)} ${y(values[index])}` : "")).join("");
}

function ribbon(series, lows, highs, { x, y, to }) {
  return series.start_s.map((startS, index) => (startS < to && known(lows[index]) && known(highs[index])
    ? `M${x(startS)} ${y(lows[index])}V${y(highs[index])}H${x(Math.min(series.end_s[index], to))}V${y(lows[index])}z` : "")).join("");
}

/** A column for each member's charge, in colour while its outlet is on. */
function memberColumns(members) {
  const width = 100 / Math.max(members.length, 15);
  return h("svg.columns", { viewBox: "0 0 100 30", preserveAspectRatio: "none", "aria-hidden": true }, members.map(({ soc, on }, index) => [
    h("rect.track", { x: index * width, width: 0.8 * width, height: 30 }),
    h(`rect.level.${on ? "store" : "faint"}`, { x: index * width, width: 0.8 * width, y: 30 * (1 - (soc ?? 0)), height: 30 * (soc ?? 0) })]));
}

/** One asset's plan for the next day, small. */
function sparkline(asset, steps) {
  const course = steps?.assets[asset.name];
  if (!course || !steps.start_s.length) return null;
  const from = steps.start_s[0], to = Math.min(from + 24 * HOUR_S, steps.end_s.at(-1));
  const key = ["soc", "temperature_c", "power_w"].find((each) => course[each]), values = course[key];
  const shown = values.filter((value, index) => known(value) && steps.start_s[index] < to), [least, most] = [Math.min(...shown), Math.max(...shown)];
  if (!shown.length) return null;
  const [low, high, range] = {
    soc: [0, 1, `${percent(least)} to ${percent(most)}`],
    temperature_c: [least - 1, most + 1, `${fixed(least, 0)} to ${measure(most, 0, "°C")}`],
    power_w: [Math.min(least, 0), Math.max(most, 1), most ? `up to ${watts(most)}` : "off"],
  }[key];
  const x = (timeS) => ((100 * (timeS - from)) / (to - from)).toFixed(2), y = (value) => (29 - (28 * (value - low)) / (high - low)).toFixed(1);
  const scale = { x, y, from, to };
  return h("div",
    h(`svg.spark.${asset.traits.colour}`, { viewBox: "0 0 100 30", preserveAspectRatio: "none", "aria-hidden": true },
      key === "power_w" && h("path.area", { d: stairs(steps, values, scale, true) }),
      h("path.trace", { d: key === "power_w" ? stairs(steps, values, scale) : slopes(steps.end_s, values, scale) })),
    h("p.quiet", `Plan for ${measure((to - from) / HOUR_S, 0, "h")}: ${range}`));
}

/** The figures at one time, for where the pointer is. */
function readout(series, timeS, planned) {
  const index = series.start_s.findLastIndex((startS) => startS <= timeS), at = (key) => series[key][index];
  if (index < 0 || timeS > at("end_s")) return `${local(timeS, "full")}: no record`;
  return present([
    `${local(timeS, "full")}${planned ? ", planned" : ""}`, at("pv_w") > 0 && `solar ${watts(at("pv_w"))}`, `use ${watts(at("load_w"))}`, `grid ${watts(at("grid_w"))}`,
    known(at("import_price")) && `${price(at("import_price"))}\u00a0${state.currency}/kWh`, known(at("soc")) && `charge ${percent(at("soc"))}`,
  ]).join(" · ");
}

function hourMarks(from, to, width) {
  const every = [1, 2, 3, 6, 12, 24].find((hours) => (hours * HOUR_S * width) / (to - from) > 52) ?? 24, found = [];
  for (let timeS = Math.ceil(from / 900) * 900; timeS <= to; timeS += 900) {
    const time = local(timeS);
    if (!time.endsWith(":00") || Number(time.slice(0, 2)) % every) continue;
    found.push([timeS, time === "00:00" ? local(timeS, "day").match(/\w+ \d+/)?.[0] ?? time : time]);
  }
  return found;
}

const NO_STEPS = { start_s: [], end_s: [], pv_w: [], load_w: [], grid_w: [], import_price: [], price_estimated: [], soc: [], bands: [] };
const AXIS_WIDTH = 42, MOST_TEMPERATURES = 4;
const chartWidth = () => Math.max(200, document.querySelector("main").clientWidth - (isPhone() ? 26 : 38));

function timelinePanels(past, plan, from, to) {
  const within = (series, values) => values?.filter((value, index) => known(value) && series.end_s[index] >= from && series.start_s[index] <= to) ?? [];
  const both = (...keys) => [past, plan].flatMap((series) => keys.flatMap((key) => within(series, series[key])));
  const steps = (series, values, style) => (scale) => h(`path.${style}`, { d: stairs(series, values, scale, style.startsWith("area")) });
  const line = (timesS, values, style) => (scale) => h(`path.${style}`, { d: slopes(timesS, values, scale) });
  const prices = (estimated) => plan.import_price.map((each, index) => (plan.price_estimated[index] === estimated ? each : null));
  const spread = plan.bands.flatMap((band) => [...within(plan, band.low_w), ...within(plan, band.high_w)]);
  const powers = marksFromZero([10, ...both("pv_w", "load_w", "grid_w"), ...spread], 5), kilo = Math.max(...powers.map(Math.abs)) >= 2000;
  const temperatures = Object.entries(past.temperature_c ?? {}).filter(([, values]) => values.some(known)).slice(0, MOST_TEMPERATURES);
  return [
    { title: `Power, ${kilo ? "kW" : "W"}`, height: 150, levels: powers, unit: kilo ? 1000 : 1, traces: [
      ...plan.bands.map((band) => (scale) => h(`path.ribbon.${band.colour}`, { d: ribbon(plan, band.low_w, band.high_w, scale) })),
      steps(past, past.pv_w, "area.pv"), steps(plan, plan.pv_w, "area.pv.pale"), steps(past, past.load_w, "trace.load.pale"), steps(plan, plan.load_w, "trace.load.pale"),
      steps(past, past.grid_w, "trace.grid"), steps(plan, plan.grid_w, "trace.grid")] },
    { title: `Price, ${state.currency}/kWh${within(plan, prices(true)).length ? " (dotted: estimated)" : ""}`, height: 56, levels: marksFromZero(both("import_price"), 3), unit: 1,
      traces: [steps(past, past.import_price, "trace.price"), steps(plan, prices(false), "trace.price"), steps(plan, prices(true), "trace.price.estimated")] },
    both("soc").length && { title: "Charge of all batteries, %", height: 56, levels: [0, 0.5, 1], unit: 0.01,
      traces: [line(past.start_s, past.soc, "trace.store"), line([plan.start_s[0], ...plan.end_s], [past.soc.at(-1), ...plan.soc], "trace.store")] },
    ...temperatures.map(([name, values]) => ({ title: `${name}, °C`, height: 56, unit: 1,
      levels: marks(Math.min(...values.filter(known)), Math.max(...values.filter(known)), 3), traces: [line(past.start_s, values, "trace.heat")] })),
  ].filter(Boolean);
}

/** What happened, and then any plan. `more(timeS)` adds to the figures under the pointer. */
function timeline({ past, plan = NO_STEPS, from, to, more }) {
  const width = chartWidth(), left = AXIS_WIDTH, right = width - 4, now = plan.start_s[0];
  const x = (timeS) => (left + ((timeS - from) / (to - from)) * (right - left)).toFixed(1);
  const pointed = choices.pointed, pointedS = pointed >= left && pointed <= right ? from + ((pointed - left) / (right - left)) * (to - from) : null;
  const hours = hourMarks(from, to, right - left);
  let bottom = -12;
  const panels = timelinePanels(past, plan, from, to).map(({ title, height, levels, unit, traces }) => {
    const top = bottom + 34, base = (bottom = top + height), [low, high] = [levels[0], levels.at(-1)];
    const y = (value) => (base - ((value - low) / (high - low)) * height).toFixed(1);
    return h("g",
      h("text.title", { x: left, y: top - 8 }, title),
      now && h("rect.ahead", { x: x(now), y: top, width: Math.max(0, right - x(now)), height }),
      hours.map(([timeS]) => h("line.rule", { x1: x(timeS), x2: x(timeS), y1: top, y2: base })),
      levels.map((level) => axisLevel(level, unit, y(level), right)),
      traces.map((trace) => trace({ x, y, from, to })),
      pointedS && h("line.zero", { x1: pointed, x2: pointed, y1: top, y2: base }),
      now && h("line.now", { x1: x(now), x2: x(now), y1: top, y2: base }));
  });
  const label = "Power, price and charge over time. The left and right arrow keys read out its figures.";
  const legend = h("div.legend", anyAsset("produces") && h("span.pv.block", "Solar"), h("span.load", "Use"), h("span.grid", "Grid"),
    plan.bands.map((band) => h(`span.block.${band.colour}`, band.label)));
  return [
    h("svg.chart.timeline", { width, height: bottom + 20, role: "img", tabindex: 0, "aria-label": label },
      panels,
      now && h("text.title", { x: Math.max(Number(x(now)) + 5, left + 84), y: 14 }, "Plan →"),
      hours.filter(([timeS]) => x(timeS) < right - 16).map(([timeS, text]) => h("text", { x: x(timeS), y: bottom + 16, "text-anchor": "middle" }, text))),
    h("div.under", h("p.quiet.readout", { "aria-live": pointedS ? "polite" : "off" },
      pointedS ? readout(pointedS > now ? plan : past, pointedS, pointedS > now) : "Point at the chart for its figures."), legend),
    pointedS && more?.(pointedS),
  ];
}

function axisLevel(level, unit, y, right) {
  const value = Number((level / unit).toPrecision(6)), text = Math.abs(value) >= 1e6 ? `${value / 1e6}M` : Math.abs(value) >= 1e4 ? `${value / 1000}k` : `${value}`;
  return [
    h(level ? "line.rule" : "line.zero", { x1: AXIS_WIDTH, x2: right, y1: y, y2: y }),
    h("text", { x: AXIS_WIDTH - 6, y, dy: 4, "text-anchor": "end" }, text.replace("-", "−")),
  ];
}

/** A group of bars for each column, which is {label, href, values}. `colours` go with the values. */
function bars(title, columns, colours) {
  const width = chartWidth(), right = width - 4, top = 24, base = 164, room = (right - AXIS_WIDTH) / columns.length;
  const levels = marksFromZero(columns.flatMap((column) => column.values), 4), [low, high] = [levels[0], levels.at(-1)];
  const y = (value) => base - ((value - low) / (high - low)) * (base - top);
  const thickness = Math.min((0.76 * room) / colours.length, 28), every = Math.ceil((12 + 7 * Math.max(...columns.map(({ label }) => label.length))) / room);
  return h("svg.chart", { width, height: base + 20, role: "img", "aria-label": `${title}. The table below has the figures.` },
    h("text.title", { x: AXIS_WIDTH, y: 14 }, title),
    levels.map((level) => axisLevel(level, 1, y(level), right)),
    columns.map(({ label, href, values }, index) => {
      const middle = AXIS_WIDTH + (index + 0.5) * room;
      return h("g", { "data-href": href },
        href && h("rect.column", { x: middle - room / 2, y: top, width: room, height: base - top }),
        values.map((value, bar) => h(`rect.solid.${colours[bar]}`,
          { x: middle + (bar - colours.length / 2) * thickness, y: Math.min(y(value), y(0)), width: thickness, height: Math.abs(y(value) - y(0)) })),
        index % every === 0 && h("text", { x: middle, y: base + 16, "text-anchor": "middle" }, label));
    }));
}
