"use strict";
const { figures, times } = JSON.parse(document.getElementById("charts").textContent);
const DAY_MINUTES = 1440;
const MONDAY_MINUTES = 4 * DAY_MINUTES; // 5 January 1970
const AXIS = { gridcolor: "#e9edef", zerolinecolor: "#9aa7ad", automargin: true, ticklabelstandoff: 5 };
const NARROW = innerWidth < 520;
const TEMPLATE = {
  layout: {
    font: { family: "system-ui, sans-serif", color: "#1d2a30" },
    colorway: ["#1f77a8", "#e39a12", "#1e9a72", "#8b62c4", "#d1553f", "#66767d", "#c2569b", "#7c9a28"],
    margin: { l: NARROW ? 48 : 64, r: 32, t: 36, b: 44 },
    // A finger must scroll the page, so there only the buttons zoom.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    xaxis: AXIS,
    yaxis: AXIS,
  },
};
const timed = [];
const last = times ? times.labels.length - 1 : 0;
const stepsIn = (days) => Math.min(last, (days * DAY_MINUTES) / times.step_minutes);
// Weeks of steps are a blur, so a long run opens on its first week.
let shown = [0, times && last > stepsIn(14) ? stepsIn(7) : last];

// Ticks fall on round local times, whatever the offset is on that day.
function ticks([first, end]) {
  const least = ((end - first) * times.step_minutes) / Math.max(3, Math.min(innerWidth, 1100) / 110);
  const every = [15, 60, 120, 180, 360, 720, ...[1, 2, 7, 14, 28, 91].map((days) => days * DAY_MINUTES)]
    .find((minutes) => minutes >= least) ?? 364 * DAY_MINUTES;
  const local = times.local_minutes, tickvals = [], ticktext = [];
  for (let index = Math.max(0, Math.ceil(first)); index <= Math.min(end, last); index++) {
    if ((local[index] - MONDAY_MINUTES) % every >= times.step_minutes) continue;
    const [weekday, day, month, , time] = times.labels[index].split(" ");
    const dated = !tickvals.length || local[index] % DAY_MINUTES < times.step_minutes;
    tickvals.push(index);
    ticktext.push(dated ? `${every < DAY_MINUTES ? time : weekday}<br>${day} ${month}` : time);
  }
  return { tickvals, ticktext };
}

function sayPeriod() {
  const days = (steps) => Number(((steps * times.step_minutes) / DAY_MINUTES).toFixed(1));
  document.getElementById("period").textContent = shown[1] - shown[0] < last ? `${days(shown[1] - shown[0])} of ${days(last)} days` : "";
}

function show([first, end]) {
  const start = Math.max(0, Math.min(first, last - (end - first)));
  shown = [start, Math.min(last, start + end - first)];
  sayPeriod();
  const { tickvals, ticktext } = ticks(shown);
  for (const chart of timed) {
    Plotly.relayout(chart, { "xaxis.range": [...shown], "xaxis.tickvals": tickvals, "xaxis.ticktext": ticktext });
  }
}

document.querySelectorAll(".chart").forEach((chart, index) => {
  let { data, layout } = figures[index];
  const onTime = times && data.every((trace) => !trace.x && trace.y);
  if (onTime) {
    data = data.map((trace) => ({ x: times.labels, ...trace }));
    const xaxis = { type: "category", range: [...shown], tickangle: 0, ...ticks(shown) };
    layout = { height: 320, hovermode: "x unified", xaxis, ...layout };
    timed.push(chart);
  }
  Plotly.newPlot(chart, data, { template: TEMPLATE, ...layout }, { responsive: true, displayModeBar: false });
  if (!onTime) return;
  chart.on("plotly_relayout", (change) => {
    if ("xaxis.range[0]" in change || "xaxis.range[1]" in change) show(chart.layout.xaxis.range);
    else if (change["xaxis.autorange"] || (change["xaxis.range"] && !change["xaxis.tickvals"])) show([0, last]);
  });
});

if (times) sayPeriod();
document.querySelector("nav")?.addEventListener("click", ({ target: { dataset } }) => {
  if (dataset.days) show([shown[0], shown[0] + stepsIn(Number(dataset.days))]);
  if (dataset.move) show(shown.map((edge) => edge + dataset.move * (shown[1] - shown[0])));
});
