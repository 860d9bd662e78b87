// The picture of the flows, and the timeline.
const LEAST_FLOW_W = 1;

function flowPicture(state) {
  const has = (...kinds) => state.assets.some((asset) => kinds.includes(asset.kind));
  const [cx, cy, radius] = [170, 160, 43];
  const say = (power, positive, negative) => (Math.abs(power) < LEAST_FLOW_W ? "idle" : power > 0 ? positive : negative);
  // `inward` is the power from that node to the middle.
  const nodes = [
    has("pv") && { kind: "pv", name: "Solar", x: cx, y: 46, inward: state.pv_w },
    { kind: "grid", name: "Grid", x: 46, y: cy, inward: state.grid_w, doing: say(state.grid_w, "buying", "selling") },
    { kind: "load", name: "Use", x: 294, y: cy, inward: -state.load_w },
    has("fleet", "battery") && { kind: "store", name: "Batteries", x: cx, y: 274, inward: -state.storage_w, doing: say(state.storage_w, "charging", "supplying") },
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
  const top = has("pv") ? 0 : 110, bottom = has("fleet", "battery") ? 320 : 210;
  return h("svg.flows", { viewBox: `0 ${top} 340 ${bottom - top}` },
    nodes.toSorted((a, b) => Math.abs(a.inward) - Math.abs(b.inward)).map(wire),
    h("g.load", h("circle", { cx, cy, r: 6 })),
    nodes.map(disc));
}

/** Round marks that take in zero and all the values. */
function marks(values, count) {
  const low = Math.min(0, ...values), high = Math.max(0, ...values);
  const rough = (high - low || 1) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  // A sliver under zero is not worth a whole division.
  const first = Math.floor(low / step + 0.1), last = Math.max(Math.ceil(high / step), first + 1);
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

function hourMarks(from, to, zone, width) {
  const every = [1, 2, 3, 6, 12, 24].find((hours) => (hours * HOUR_S * width) / (to - from) > 52) ?? 24, found = [];
  for (let timeS = Math.ceil(from / 900) * 900; timeS <= to; timeS += 900) {
    const time = local(timeS, zone);
    if (!time.endsWith(":00") || Number(time.slice(0, 2)) % every) continue;
    found.push([timeS, time === "00:00" ? local(timeS, zone, true).match(/\w+ \d+/)?.[0] ?? time : time]);
  }
  return found;
}

function timelineChart(state, width) {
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

  const powerMarks = marks([10, ...values("pv_w", "load_w", "grid_w", "planned_grid_w")], 4), kilo = powerMarks.at(-1) >= 2000;
  const panels = [
    { title: `Power, ${kilo ? "kW" : "W"}`, height: 140, marks: powerMarks.map((w) => [w, kilo ? w / 1000 : w]), traces: [
      [past, "pv_w", "area.pv"], [plan, "pv_w", "area.pv.pale"], [past, "load_w", "trace.load.pale"], [plan, "load_w", "trace.load.planned.pale"],
      [past, "planned_grid_w", "trace.grid.planned.pale"], [past, "grid_w", "trace.grid"], [plan, "grid_w", "trace.grid.planned"]] },
    { title: `Import price, ${state.currency}/kWh${plan.price_estimated?.includes(true) ? " (dotted: estimated)" : ""}`, height: 52,
      marks: marks(values("import_price"), 2).map((price) => [price, price]),
      traces: [[past, "import_price", "trace.price"], [plan, "published", "trace.price"], [plan, "estimated", "trace.price.estimated"]] },
    values("soc").length && { title: "Charge of all batteries, %", height: 52, marks: [[0, 0], [0.5, 50], [1, 100]],
      traces: [[past, "soc", "area.store"], [past, "soc", "trace.store"], [plan, "soc", "trace.store.planned"]] },
  ].filter(Boolean);

  const hours = hourMarks(from, to, timezone, right - left);
  let bottom = -8;
  const drawn = panels.map(({ title, height, marks: levels, traces }) => {
    const top = bottom + 30, base = (bottom = top + height), [low, high] = [levels[0][0], levels.at(-1)[0]];
    const y = (value) => (base - ((value - low) / (high - low)) * height).toFixed(1);
    return h("g",
      h("text.title", { x: left, y: top - 8 }, title),
      h("rect.ahead", { x: x(now), y: top, width: Math.max(0, right - x(now)), height }),
      hours.map(([timeS]) => h("line.rule", { x1: x(timeS), x2: x(timeS), y1: top, y2: base })),
      levels.map(([value, text]) => [
        h(value ? "line.rule" : "line.zero", { x1: left, x2: right, y1: y(value), y2: y(value) }),
        h("text", { x: left - 6, y: y(value), dy: 4, "text-anchor": "end" }, String(text).replace("-", "−"))]),
      traces.map(([series, key, style]) =>
        h(`path.${style}`, { d: stairs(series, key, { x, y, from, to }, series === past ? 3 * stepS : Infinity, style.startsWith("area")) })),
      h("line.now", { x1: x(now), x2: x(now), y1: top, y2: base }));
  });
  return h("svg.chart", { width, height: bottom + 20, role: "img", "aria-label": "Power, price and charge: what happened, then the plan" },
    drawn,
    h("text.title", { x: Number(x(now)) + 5, y: 36 }, "Plan →"),
    hours.filter(([timeS]) => x(timeS) < right - 16).map(([timeS, text]) => h("text", { x: x(timeS), y: bottom + 16, "text-anchor": "middle" }, text)));
}
