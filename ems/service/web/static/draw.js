"use strict";
// Elements are built node by node and never from markup, so a user's name is always text.
const SVG_TAGS = new Set(["svg", "g", "path", "line", "rect", "circle", "text"]);
const HOUR_S = 3600;
const byId = (id) => document.getElementById(id);
const known = (value) => value !== null && value !== undefined;
const present = (children) => children.flat(Infinity).filter((child) => child);

/** `h("p.quiet", {title: "..."}, children...)`. The attributes may be left out. */
function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG_TAGS.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  if (classes.length) element.setAttribute("class", classes.join(" "));
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...present(children));
  return element;
}

/** Changes only what differs, so that a refresh loses no click and no focus. */
function patch(parent, ...children) {
  const wanted = present(children);
  wanted.forEach((fresh, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(fresh);
    else if (old.nodeName !== fresh.nodeName) old.replaceWith(fresh);
    else if (old.nodeType === Node.TEXT_NODE) old.data = fresh.data;
    else if (!old.isEqualNode(fresh)) {
      for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
      patch(old, [...fresh.childNodes]);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

const fixed = (value, digits) => (Number(value.toFixed(digits)) + 0).toFixed(digits).replace("-", "−");
const measure = (value, digits, unit) => (known(value) ? `${fixed(value, digits)}\u00a0${unit}` : "unknown");
const percent = (share) => measure(known(share) ? 100 * share : null, 0, "%");
const watts = (w) => (Math.abs(w) < 1000 ? measure(w, 0, "W") : measure(w / 1000, Math.abs(w) < 1e4 ? 2 : 1, "kW"));
const kwh = (energy) => measure(energy, Math.abs(energy) < 10 ? 2 : 0, "kWh");
const degrees = (celsius) => measure(celsius, 1, "°C");
const plural = (count, word) => `${count} ${word}${count === 1 ? "" : "s"}`;

const formats = new Map();
const DAY = { weekday: "short", day: "numeric", month: "short" };
const TIME_STYLES = { time: {}, weekday: { weekday: "short" }, day: DAY, full: { ...DAY, timeZoneName: "short" } };
/** In the site's time zone, wherever the browser is. "full" tells the two halves of a repeated hour apart. */
function local(timeS, zone, style = "time") {
  const key = `${zone} ${style}`;
  if (!formats.has(key)) {
    formats.set(key, new Intl.DateTimeFormat("en-GB", { timeZone: zone, hour: "2-digit", minute: "2-digit", hourCycle: "h23", ...TIME_STYLES[style] }));
  }
  return formats.get(key).format(timeS * 1000);
}
