// Commands that need a figure or a second thought. Each entry takes the target's name, and describes a dialog.
const field = (label, name, attributes) => h("label", label, h("input", { name, required: "", ...attributes }));
const numberField = (label, name, value, min, max) => field(label, name, { type: "number", step: "any", inputmode: "decimal", value, min, max });
const timeField = (label, name, timeS) => field(label, name, { type: "datetime-local", value: localInput(timeS) });
const hoursField = (hours) => numberField("For, hours", "hours", hours, 0.1, 744);
const assetNamed = (name) => state.assets.find((asset) => asset.name === name);
const nextHourS = (hours) => (Math.ceil(seconds(state.now) / HOUR_S) + hours) * HOUR_S;

const QUESTIONS = {
  safe: () => ({
    title: "Go to safe mode?", button: "Go to safe mode", danger: true,
    text: "Control stops, and each device is left in its safe state. Nothing is saved, and no limit is kept, until you resume control.",
    command: () => ({ command: "mode", mode: "safe" }),
  }),
  off: (target) => ({
    title: `Switch ${target} off?`, button: "Switch off", danger: true, fields: [hoursField(1)],
    text: "It stays off for this long, unless frost or a flat battery threatens.",
    command: ({ hours }) => ({ command: "force", target, state: "off", for: `${hours}h` }),
  }),
  away: () => ({
    title: "Away", button: "Set away", fields: [timeField("Back on", "until", nextHourS(48)), numberField("Keep rooms above, °C", "least", 12, 5, 30)],
    text: "Rooms and hot water are left to cool, and are warm again when you are back.",
    command: ({ until, least }) => ({ command: "away", until, min_c: Number(least) }),
  }),
  deadline: (target) => ({
    title: `When must ${target} be done?`, button: "Move the deadline",
    fields: [timeField("Done by", "by", seconds(assetNamed(target).deadline) + 2 * HOUR_S)],
    text: `It is now due at ${when(assetNamed(target).deadline)}. This moves that one deadline only.`,
    command: ({ by }) => ({ command: "deadline", target, by }),
  }),
  charge: (target) => ({
    title: `Charge ${target} in time`, button: "Apply", fields: [numberField("To, %", "level", 80, 5, 100), timeField("By", "by", nextHourS(2))],
    command: ({ level, by }) => ({ command: "charge", target, soc: level / 100, by }),
  }),
  reserve: (target) => ({
    title: `The reserve of ${target}`, button: "Apply", text: "The charge that plans never use.",
    fields: [numberField("Reserve, %", "level", Math.round(100 * assetNamed(target).soc_min), 0, 100), hoursField(24)],
    command: ({ level, hours }) => ({ command: "reserve", target, soc: level / 100, for: `${hours}h` }),
  }),
  limit: () => ({
    title: "Limit import", button: "Apply", danger: true, text: "Loads are switched off if that is what it takes.",
    fields: [numberField("To, kW", "kw", null, 0, 1e6), hoursField(1)],
    command: ({ kw, hours }) => ({ command: "limit", import_w: 1000 * kw, for: `${hours}h` }),
  }),
  objective: () => ({
    title: "What should plans aim for?", button: "Apply",
    fields: [
      h("label", "Aim", h("select", { name: "objective" },
        Object.entries(OBJECTIVES).map(([value, text]) => h("option", { value, selected: value === state.objective ? "" : null }, text)))),
      hoursField(24)],
    command: ({ objective, hours }) => ({ command: "objective", objective, for: `${hours}h` }),
  }),
};

/** A refusal is shown in the dialog, which stays open so that the figure can be corrected. */
function ask({ title, text, fields, button, danger, command }) {
  const dialog = document.querySelector("dialog"), form = byId("answer"), refusal = h("p.bad", { role: "alert" });
  form.replaceChildren(...present([
    h("h2", { id: "question" }, title), text && h("p", text), fields && h("div.fields", fields), refusal,
    h("div.tools", h("button", { type: "button", "data-action": "dismiss" }, "Cancel"), h(danger ? "button.danger" : "button.primary", button)),
  ]));
  form.onsubmit = async (event) => {
    event.preventDefault();
    const reply = await send(command(Object.fromEntries(new FormData(form))), (error) => (refusal.textContent = error));
    if (reply.ok) dialog.close();
  };
  dialog.showModal();
}
