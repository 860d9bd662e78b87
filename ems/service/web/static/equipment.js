// Each asset in detail, drawn from its traits.
const MOST_TILES = 60;
/** By kind: a function from an asset to a card of its own, for a kind that a tile cannot show. */
const ASSET_CARDS = {};

function chargeBar(soc, reserve, active) {
  return h(`svg.bar.${known(soc) && soc < reserve - 0.02 ? "bad" : active ? "store" : "load"}`, { "aria-hidden": true },
    h("rect.track", { width: "100%", height: 8, rx: 4 }),
    known(soc) && h("rect.level", { width: `${Math.max(0, 100 * soc)}%`, height: 8, rx: 4 }),
    reserve > 0 && h("rect.mark", { x: `${100 * reserve}%`, width: 1.5, height: 8 }));
}

function holdSwitch(target) {
  if (!may("force", target)) return null;
  const held = inForce("force", target)?.state ?? "auto", pressed = (wanted) => ({ "aria-pressed": wanted === held });
  return group(`Hold ${target}`,
    commandButton("Auto", { command: "force", target, state: "auto" }, pressed("auto")),
    commandButton("On 1 h", { command: "force", target, state: "on" }, pressed("on")),
    askButton("Off…", "off", target, pressed("off")));
}

const reserveButton = (name) => may("reserve", name) && askButton("Reserve…", "reserve", name, { "aria-label": `Change the reserve of ${name}` });
const silence = (name) => Object.hasOwn(state.silent, name) && h("p.bad", `No answer: ${state.silent[name].join(", ")}`);
const facts = (asset) => asset.facts.map(({ label, text }) => h("p.quiet.fact", `${label}: ${text}`));

function memberTile(member, reserve) {
  const outlet = h(member.on ? "span.store" : "span", h("span.wide", "Outlet "), h("span.state", member.on ? "on" : "off"));
  return h("div.tile.laptop",
    h("div.pair.name", h("span", member.name), h("span", percent(member.soc))),
    chargeBar(member.soc, reserve, member.on),
    h("div.pair.quiet", outlet, known(member.health) && h("span", `health ${percent(member.health)}`)),
    silence(member.name),
    h("p.reason", member.reason_text),
    holdSwitch(member.name));
}

function membersCard(asset) {
  const { name, laptops: members, soc, soc_min: reserve } = asset, cut = !choices.allMembers && members.length > MOST_TILES;
  const shown = cut ? members.toSorted((a, b) => (a.soc ?? -1) - (b.soc ?? -1)).slice(0, MOST_TILES) : members;
  const on = members.filter((member) => member.on).length;
  return card(null,
    head(name, `${on} of ${plural(members.length, "outlet")} on · ${assetPower(asset)} · mean charge ${percent(soc)} · reserve ${percent(reserve)}`),
    facts(asset),
    h("div.tools.above", holdSwitch(name), everydayControls(asset), reserveButton(name)),
    h("div.tiles.members", shown.map((member) => memberTile(member, reserve))),
    cut && h("div.fields", h("span.quiet", `These are the ${MOST_TILES} emptiest.`), choiceButton("Show all", "allMembers", true)));
}

function assetTile(asset, steps) {
  const { traits, name, power_w: powerW } = asset, short = (celsius) => Number(celsius.toFixed(1));
  const doing = traits.produces ? "Making" : traits.bidirectional ? (powerW > 0 ? "Charging" : "Supplying") : "Drawing";
  const differs = traits.controlled && Math.abs(asset.decided_w - powerW) > Math.max(20, 0.2 * Math.abs(asset.decided_w));
  return h("div.tile.asset",
    h("div.pair.name", h("span", name), level(asset) || h("span", assetPower(asset))),
    traits.stores && chargeBar(asset.soc, asset.soc_min, true),
    h("div.pair.quiet",
      h("span", traits.label, known(asset.min_c) && known(asset.max_c) && `, ${short(asset.min_c)}–${short(asset.max_c)}\u00a0°C`),
      level(asset) && h("span", Math.abs(powerW) < LEAST_FLOW_W ? "Idle" : `${doing} ${assetPower(asset)}`),
      asset.deadline && h("span", `Due ${local(seconds(asset.deadline), "weekday")}`)),
    sparkline(asset, steps),
    silence(name),
    facts(asset),
    h("p.reason", asset.reason !== "uncontrolled" && asset.reason_text, differs && h("span.quiet", ` (decided: ${watts(asset.decided_w)})`)),
    h("div.tools", everydayControls(asset), reserveButton(name), holdSwitch(name)));
}

function devicesCard() {
  const { count, failing, problems } = state.devices;
  return card("devices",
    head("Devices", failing > 0 && h("span.bad", `${failing} of ${count} failing`), !count && "None is wired."),
    state.links.map((link) => h("div.row", h("span", link.name),
      h(link.failing ? "span.bad" : "span.good", `${link.count - link.failing} of ${link.count} answer`))),
    problems.map((device) => h("div.row", h("div",
      h("p", `${device.owner}: ${device.role}, on ${device.link}`),
      h("p.quiet", device.problem, device.last_seen && ` Last seen ${when(device.last_seen)}.`)))),
    failing > problems.length && h("p.quiet", `And ${failing - problems.length} more.`));
}

function equipmentView() {
  const ownCard = (asset) => ASSET_CARDS[asset.kind] ?? (asset.laptops && membersCard);
  const plain = byInterest(state.assets.filter((asset) => !ownCard(asset))), steps = fetched("plan")?.steps;
  return [
    plain.length && card("assets", h("div.tiles", plain.map((asset) => assetTile(asset, steps)))),
    state.assets.filter(ownCard).map((asset) => ownCard(asset)(asset)),
    devicesCard(),
  ];
}
