// Figures and times as text. Times are the site's, wherever the browser is.
const LEAST_FLOW_W = 1;
const fixed = (value, digits) => (Number(value.toFixed(digits)) + 0).toFixed(digits).replace("-", "−");
const measure = (value, digits, unit) => (known(value) ? `${fixed(value, digits)}\u00a0${unit}` : "unknown");
const percent = (share) => measure(known(share) ? 100 * share : null, 0, "%");
const watts = (w) => (Math.abs(w) < 999.5 ? measure(w, 0, "W") : measure(w / 1000, Math.abs(w) < 1e4 ? 2 : 1, "kW"));
const kwh = (energy) => (Math.abs(energy) < 1e4 ? measure(energy, Math.abs(energy) < 10 ? 2 : Math.abs(energy) < 100 ? 1 : 0, "kWh") : measure(energy / 1000, 1, "MWh"));
const degrees = (celsius) => measure(celsius, 1, "°C");
const amount = (sum) => fixed(sum, Math.abs(sum) < 1000 ? 2 : 0);
const money = (sum) => `${amount(sum)}\u00a0${state.currency}`;
const price = (perKwh) => fixed(perKwh, Math.abs(perKwh) < 10 ? 3 : 1);
const plural = (count, word) => `${count} ${word}${count === 1 ? "" : "s"}`;
const seconds = (isoTime) => Date.parse(isoTime) / 1000;
const duration = (s) => (s < 90 ? measure(s, 0, "s") : s < 5400 ? measure(s / 60, 0, "min") : s < 48 * HOUR_S ? measure(s / HOUR_S, 1, "h") : measure(s / 24 / HOUR_S, 0, "days"));

const formats = new Map();
const DAY = { weekday: "short", day: "numeric", month: "short" };
const TIME_STYLES = {
  time: {}, weekday: { weekday: "short" }, day: DAY, full: { ...DAY, timeZoneName: "short" },
  year: { day: "numeric", month: "short", year: "numeric" }, digits: { day: "2-digit", month: "2-digit", year: "numeric" },
};
/** "full" tells the two halves of a repeated hour apart. */
function local(timeS, style = "time") {
  const key = `${state.timezone} ${style}`;
  if (!formats.has(key)) {
    formats.set(key, new Intl.DateTimeFormat("en-GB", { timeZone: state.timezone, hour: "2-digit", minute: "2-digit", hourCycle: "h23", ...TIME_STYLES[style] }));
  }
  return formats.get(key).format(timeS * 1000);
}

/** As a date-and-time field holds it, and as commands take it. */
const localInput = (timeS) => local(timeS, "digits").replace(/(\d+)\/(\d+)\/(\d+),? /, "$3-$2-$1T");
const when = (isoTime) => local(seconds(isoTime), isoTime.slice(0, 4) === state.now.slice(0, 4) ? "day" : "year");
