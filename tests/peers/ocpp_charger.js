// A charger on ocpp-rpc, which checks every message in both directions against the OCPP 1.6 schemas.
// Usage: node ocpp_charger.js URL ID PASSWORD. Each line of input is JSON: [action, payload] makes a call,
// and ["raw", text, count] sends text unchecked. Each line of output is [event, details].
const readline = require("node:readline");
const { RPCClient } = require("ocpp-rpc");

const [endpoint, identity, password] = process.argv.slice(2);
const say = (event, details = null) => console.log(JSON.stringify([event, details]));
const client = new RPCClient({
  endpoint,
  identity,
  password,
  protocols: ["ocpp1.6"],
  strictMode: true,
  backoff: { initialDelay: 200, maxDelay: 500 },
});

const configurationKey = [
  { key: "MeterValuesSampledData", readonly: false, value: "Energy.Active.Import.Register" },
  { key: "MeterValueSampleInterval", readonly: false, value: "900" },
];
client.handle(({ method, params }) => {
  say(method, params);
  return method === "GetConfiguration" ? { configurationKey } : { status: "Accepted" };
});
client.on("open", () => say("open"));
client.on("disconnect", ({ code }) => say("disconnect", code));
client.on("strictValidationFailure", ({ error }) => say("schema error", error.message));
client.on("badMessage", ({ error }) => say("schema error", error.message));

async function main() {
  try {
    await client.connect();
  } catch (error) {
    say("refused", error.code);
    process.exit();
  }
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [action, payload, count] = JSON.parse(line);
    if (action === "raw") {
      for (let sent = 0; sent < count; sent++) client.sendRaw(payload);
    } else {
      say("reply", await client.call(action, payload));
    }
  }
  process.exit();
}

main();
