// The picture of the flows, and the timeline.
const LEAST_FLOW_W = 1;
const anyAsset = (state, trait) => Object.values(state.page.traits).some((traits) => traits[trait]);

function flowPicture(state) {
  const has = (trait) => anyAsset(state, trait);
  const [cx, cy, radius] = [170, 160, 43];
  const say = (power, positive, negative) => (Math.abs(power) < LEAST_FLOW_W ? "idle" : power > 0 ? positive : negative);
  // `inward` is the power from that node to the middle.
  const nodes = [
    has("produces") && { kind: "pv", name: "Solar", x: cx, y: 46, inward: state.pv_w },
    { kind: "grid", name: "Grid", x: 46, y: cy, inward: state.grid_w, doing: say(state.grid_w, "buying", "selling") },
    { kind: "load", name: "Use", x: 294, y: cy, inward: -state.load_w },
    has("stores") && { kind: "store", name: "Batteries", x: cx, y: 274, inward: -state.storage_w, doing: say(state.storage_w, "charging", "supplying") },
  ].filter(Boolean);
  const largest = Math.max(LEAST_FLOW_W, ...nodes.map((node) => Math.abs(node.inward)));
  const wire = ({ kind, x, y, inward }) => {
    const flowing = Math.abs(inward) >= LEAST_FLOW_W, width = 2 + (4 * Math.abs(inward)) / largest;
    const turn = (Math.atan2(cy - y, cx - x) * 180) / Math.PI + (inward > 0 ? 0 : 180);
    const middle = `${cx + 0.32 * (x - cx)} ${cy + 0.32 * (y - cy)}`;
    return h(`g.${flowing ? kind : "idle"}`,
      h("line.wire", { x1: x, y1: y, x2: cx, y2: cy, "stroke-width": width }),
      flowing && h("path.arrow", { d: "M11 0L-6 9V-9z", transform: `translate(${middle}) rotate(${turn})` }));
  };
  const disc = ({ kind, name, x, y, inward, doing }) => h(`g.${kind}`,
    h("circle", { cx: x, cy: y, r: radius }),
    h("text", { x, y: y - (doing ? 14 : 7) }, name),
    h("text.strong", { x, y: y + (doing ? 5 : 12) }, watts(Math.abs(inward))),
    doing && h("text", { x, y: y + 21 }, doing));
  const top = has("produces") ? 0 : 110, bottom = has("stores") ? 320 : 210;
  return h("svg.flows", { viewBox: `0 ${top} 340 ${bottom - top}` },
    nodes.toSorted((a, b) => Math.abs(a.inward) - Math.abs(b.inward)).map(wire),
    h("g.load", h("circle", { cx, cy, r: 6 })),
    nodes.map(disc));
}

/** Round marks that take in zero and the highest value. */
function marks(values, count) {
  const low = Math.min(0, ...values), high = Math.max(0, ...values);
  const rough = (high - low || 1) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 2.5, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step), last = Math.max(Math.ceil(high / step), first + 1);
  return Array.from({ length: last - first + 1 }, (_, index) => Number(((first + index) * step).toPrecision(6)));
}

/** Each value holds until the next time. The line breaks where the daemon was not running. */
function stairs(series, key, scale, longestS, filled = false) {
  const { x, y, from, to } = scale, runs = [];
  let endS = null;
  series.time_s.forEach((timeS, index) => {
    const value = series[key][index], nextS = Math.min(series.time_s[index + 1] ?? series.until_s, timeS + longestS, to);
    if (!known(value) || nextS < from || timeS > to) return;
    if (timeS !== endS) runs.push({ left: x(Math.max(timeS, from)), top: y(value), path: "" });
    runs.at(-1).path += `V${y(value)}H${x(nextS)}`;
    endS = nextS;
  });
  return runs.map(({ left, top, path }) => (filled ? `M${left} ${y(0)}${path}V${y(0)}z` : `M${left} ${top}${path}`)).join("");
}

/** A planned state is reached at the end of its step, so it is drawn as slopes from the present one. */
function slopes(plan, values, nowValue, { x, y, from, to }) {
  const points = [[from, nowValue], ...values.map((value, index) => [plan.end_s[index], value])];
  return points.filter(([timeS, value]) => known(value) && timeS <= to).map(([timeS, value], index) => `${index ? "L" : "M"}${x(timeS)} ${y(value)}`).join("");
}

/** One asset's plan for the next day, small. */
function sparkline(state, asset, traits) {
  const { plan, now_s: from } = state.page, values = plan?.assets[asset.name];
  if (!values?.length) return null;
  const to = Math.min(from + 24 * HOUR_S, plan.end_s.at(-1)), shown = values.filter((_, index) => plan.time_s[index] < to);
  const [least, most] = [Math.min(...shown), Math.max(...shown)];
  const [nowValue, low, high, range] = {
    charge: [asset.soc, 0, 1, `${percent(least)} to ${percent(most)}`],
    temperature: [asset.temperature_c, Math.min(least, asset.temperature_c ?? least) - 1, Math.max(most, asset.temperature_c ?? most) + 1, `${fixed(least, 0)} to ${measure(most, 0, "°C")}`],
  }[traits.stores ? "charge" : traits.has_temperature && "temperature"] ?? [undefined, 0, Math.max(most, 1), most ? `up to ${watts(most)}` : "off"];
  const x = (timeS) => ((100 * (timeS - from)) / (to - from)).toFixed(2), y = (value) => (29 - (28 * (value - low)) / (high - low)).toFixed(1);
  const scale = { x, y, from, to }, steps = { time_s: plan.time_s, until_s: to, values };
  return h("div.ahead",
    h(`svg.spark.${traits.colour}`, { viewBox: "0 0 100 30", preserveAspectRatio: "none", "aria-hidden": true },
      nowValue === undefined && h("path.area", { d: stairs(steps, "values", scale, Infinity, true) }),
      h("path.trace", { d: nowValue === undefined ? stairs(steps, "values", scale, Infinity) : slopes(plan, values, nowValue, scale) })),
    h("p.quiet", `Next ${measure((to - from) / HOUR_S, 0, "h")}: ${range}`));
}

/** The figures at one time, for where the pointer is. */
function readout(state, series, timeS) {
  const index = series.time_s.findLastIndex((startS) => startS <= timeS), at = (key) => series[key][index];
  const ahead = "end_s" in series, time = local(timeS, state.page.timezone, "full");
  if (index < 0 || timeS > (ahead ? at("end_s") : at("time_s") + 3 * state.page.step_s)) return `${time}: no record`;
  return present([
    `${time}${ahead ? ", planned" : ""}`, at("pv_w") > 0 && `solar ${watts(at("pv_w"))}`, `use ${watts(at("load_w"))}`, `grid ${watts(at("grid_w"))}`,
    measure(at("import_price"), 3, `${state.currency}/kWh`), known(at("soc")) && `charge ${percent(at("soc"))}`,
  ]).join(" · ");
}

function hourMarks(from, to, zone, width) {
  const every = [1, 2, 3, 6, 12, 24].find((hours) => (hours * HOUR_S * width) / (to - from) > 52) ?? 24, found = [];
  for (let timeS = Math.ceil(from / 900) * 900; timeS <= to; timeS += 900) {
    const time = local(timeS, zone);
    if (!time.endsWith(":00") || Number(time.slice(0, 2)) % every) continue;
    found.push([timeS, time === "00:00" ? local(timeS, zone, "day").match(/\w+ \d+/)?.[0] ?? time : time]);
  }
  return found;
}

/** `pointed` is where the pointer is, in pixels from the left, or null. */
function timelineChart(state, width, pointed) {
  const { now_s: now, timezone, step_s: stepS } = state.page;
  const past = { ...state.page.past, until_s: now };
  const plan = { time_s: [], ...state.page.plan, until_s: state.page.plan?.end_s.at(-1) ?? now };
  const narrow = width < 520, left = 46, right = width - 4;
  const from = Math.max(now - (narrow ? 12 : 24) * HOUR_S, Math.min(past.time_s[0] ?? now, now - 2 * HOUR_S));
  const to = Math.max(now + HOUR_S, Math.min(plan.until_s, now + (narrow ? 18 : 24) * HOUR_S));
  const x = (timeS) => (left + ((timeS - from) / (to - from)) * (right - left)).toFixed(1);
  const values = (...keys) => [past, plan].flatMap((series) =>
    keys.flatMap((key) => series[key]?.filter((value, index) => known(value) && series.time_s[index] >= from && series.time_s[index] <= to) ?? []));
  const prices = (estimated) => plan.import_price?.map((price, index) => (plan.price_estimated[index] === estimated ? price : null));
  Object.assign(plan, { published: prices(false), estimated: prices(true) });
  const pointedS = pointed >= left && pointed <= right ? from + ((pointed - left) / (right - left)) * (to - from) : null;

  const powers = values("pv_w", "load_w", "grid_w", "planned_grid_w"), powerMarks = marks([10, ...powers], 5), kilo = powerMarks.at(-1) >= 2000;
  const panels = [
    { title: `Power, ${kilo ? "kW" : "W"}`, height: 150, least: Math.min(...powers), marks: powerMarks.map((w) => [w, kilo ? w / 1000 : w]), traces: [
      [past, "pv_w", "area.pv"], [plan, "pv_w", "area.pv.pale"], [past, "load_w", "trace.load.pale"], [plan, "load_w", "trace.load.planned.pale"],
      [past, "planned_grid_w", "trace.grid.planned.pale"], [past, "grid_w", "trace.grid"], [plan, "grid_w", "trace.grid.planned"]] },
    { title: `${narrow ? "Price" : "Import price"}, ${state.currency}/kWh${values("estimated").length ? " (dotted: estimated)" : ""}`, height: 56,
      least: Math.min(...values("import_price")), marks: marks(values("import_price"), 3).map((price) => [price, price]),
      traces: [[past, "import_price", "trace.price"], [plan, "published", "trace.price"], [plan, "estimated", "trace.price.estimated"]] },
    values("soc").length && { title: "Charge of all batteries, %", height: 56, least: 0, marks: [[0, 0], [0.5, 50], [1, 100]],
      traces: [[past, "soc", "area.store"], [past, "soc", "trace.store"], [plan, "soc", "trace.store.planned"]] },
  ].filter(Boolean);

  const hours = hourMarks(from, to, timezone, right - left);
  let bottom = -12;
  const drawn = panels.map(({ title, height, least, marks: levels, traces }) => {
    const top = bottom + 34, base = (bottom = top + height), [low, high] = [Math.min(least, levels[0][0]), levels.at(-1)[0]];
    const y = (value) => (base - ((value - low) / (high - low)) * height).toFixed(1);
    return h("g",
      h("text.title", { x: left, y: top - 8 }, title),
      h("rect.ahead", { x: x(now), y: top, width: Math.max(0, right - x(now)), height }),
      hours.map(([timeS]) => h("line.rule", { x1: x(timeS), x2: x(timeS), y1: top, y2: base })),
      levels.map(([value, text]) => [
        h(value ? "line.rule" : "line.zero", { x1: left, x2: right, y1: y(value), y2: y(value) }),
        h("text", { x: left - 6, y: y(value), dy: 4, "text-anchor": "end" }, String(text).replace("-", "−"))]),
      traces.map(([series, key, style]) =>
        h(`path.${style}`, { d: series === plan && key === "soc"
          ? slopes(plan, plan.soc ?? [], past.soc.at(-1), { x, y, from: now, to })
          : stairs(series, key, { x, y, from, to }, series === past ? 3 * stepS : Infinity, style.startsWith("area")) })),
      pointedS && h("line.zero", { x1: pointed, x2: pointed, y1: top, y2: base }),
      h("line.now", { x1: x(now), x2: x(now), y1: top, y2: base }));
  });
  const chart = h("svg.chart", { width, height: bottom + 20, role: "img", "aria-label": "Power, price and charge: what happened, then the plan" },
    drawn,
    h("text.title", { x: Math.max(Number(x(now)) + 5, left + 84), y: 14 }, "Plan →"),
    hours.filter(([timeS]) => x(timeS) < right - 16).map(([timeS, text]) => h("text", { x: x(timeS), y: bottom + 16, "text-anchor": "middle" }, text)));
  const figures = pointedS ? readout(state, pointedS > now && state.page.plan ? plan : past, pointedS) : "Point at the chart, or touch it, for the figures.";
  return [chart, h("p.quiet.readout", figures)];
}
