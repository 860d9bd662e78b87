// A car park: a tile for each charger, and the question that its drivers are asked.
const CHARGER_STATES = {
  offline: ["No answer", "bad"], free: ["Free", "quiet"], waiting: ["Waiting", "quiet"],
  charging: ["Charging", "store"], idle: ["The car takes nothing yet", "quiet"], full: ["Full", "good"],
};
const CHARGE_NOW_HOURS = 6;

QUESTIONS.car = (target) => ({
  title: `Charge the car at ${target}`, button: "Apply", text: "It gets this much more by then, at the cheapest times.",
  fields: [numberField("Energy, kWh", "energy", 20, 0.1, 500), timeField("By", "by", nextHourS(4))],
  command: ({ energy, by }) => ({ command: "charge", target, energy_kwh: Number(energy), by }),
});

function chargerTile(charger) {
  const { name, arrival, expected_finish: finish } = charger, [words, style] = CHARGER_STATES[charger.state];
  const held = inForce("force", name)?.state === "on", order = inForce("charge", name);
  return h("div.tile.charger",
    h("div.pair.name", h("span", name), h(`span.${style}`, words)),
    arrival && h("div.pair.quiet", h("span", `${kwh(charger.energy_kwh)} · ${money(charger.cost)}`),
      charger.state === "charging" && h("span", `${measure(charger.offered_a, 0, "A")}${charger.phases ? ` × ${charger.phases}` : ""}`)),
    finish && h("p.reason", `Expected to finish ${local(seconds(finish), "weekday")}`),
    order && h("p.quiet", order.text),
    silence(name),
    may("charge", name) && h("div.tools",
      commandButton("Charge now", held ? { command: "force", target: name, state: "auto" } : { command: "force", target: name, state: "on", for: `${CHARGE_NOW_HOURS}h` },
        { "aria-pressed": held, "aria-label": `Charge now at ${name}` }),
      askButton("Charge by…", "car", name, { "aria-label": `Charge at ${name} by a time` })));
}

ASSET_CARDS.car_park = (asset) => {
  const { name, chargers = [] } = asset, taken = chargers.filter((charger) => charger.state !== "free");
  const cut = !choices.allMembers && chargers.length > MOST_TILES, shown = cut ? taken : chargers;
  const cars = chargers.filter((charger) => charger.arrival).length, charging = chargers.filter((charger) => charger.state === "charging").length;
  return card(null,
    head(name, `${plural(cars, "car")} at ${plural(chargers.length, "charger")} · ${charging} charging · ${assetPower(asset)}`),
    h("p.reason", asset.reason_text),
    h("div.tools.above", holdSwitch(name)),
    h("div.tiles", shown.map(chargerTile)),
    cut && h("div.fields", h("span.quiet", "Free chargers are left out."), choiceButton("Show all", "allMembers", true)));
};
