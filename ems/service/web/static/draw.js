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
  for (const [name, value] of Object.entries(attributes)) if (known(value)) element.setAttribute(name, value);
  element.append(...present(children));
  return element;
}

/** Changes only what differs, so that a refresh loses no click, no focus and no open note. */
function patch(parent, ...children) {
  const wanted = present(children);
  wanted.forEach((fresh, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(fresh);
    else if (old.nodeName !== fresh.nodeName || old.id !== fresh.id) old.replaceWith(fresh);
    else if (old.nodeType === Node.TEXT_NODE) old.data = fresh.data;
    else if (!old.isEqualNode(fresh)) {
      for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name) && name !== "open") old.removeAttribute(name);
      for (const { name, value } of fresh.attributes) {
        if (old.getAttribute(name) === value) continue;
        old.setAttribute(name, value);
        if (name === "value" && old.nodeName === "INPUT" && old !== document.activeElement) old.value = value;
      }
      patch(old, [...fresh.childNodes]);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

const card = (id, ...children) => h("section.card", { id }, children);
const head = (title, ...aside) => h("div.head", h("h2", title), h("div.quiet", aside));
const figure = (name, value, note) => h("div", h("p.quiet", name), h("p.figure", value), h("p.quiet", note));
/** Sends the command at once. */
const commandButton = (text, command, more = {}) => h("button", { "data-command": JSON.stringify(command), ...more }, text);
/** Opens one of `QUESTIONS` first. */
const askButton = (text, question, target, more = {}) => h("button", { "data-ask": question, "data-target": target, ...more }, text);
/** Sets one of `choices`, which only changes what is shown. */
const choiceButton = (text, key, value) => h("button", { "data-choose": JSON.stringify({ [key]: value }), "aria-pressed": choices[key] === value }, text);
const group = (label, ...buttons) => h("div.switch", { role: "group", "aria-label": label }, buttons);
/** `columns` are [title, class, cell of a row]. */
function table(columns, rows) {
  const shown = columns.filter(Boolean);
  return h("table",
    h("thead", h("tr", shown.map(([title, style]) => h(`th.${style}`, { scope: "col" }, title)))),
    h("tbody", rows.map((row) => h("tr", shown.map(([, style, cell]) => h(`td.${style}`, cell(row)))))));
}
