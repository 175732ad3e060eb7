// Reads {floors, impressions} on standard input, and prints the floor that a bidder sees for each.
const { readFileSync } = require("node:fs");
const { dirname, join } = require("node:path");
const { JSDOM, VirtualConsole } = require("jsdom");

const { floors, impressions, custom } = JSON.parse(readFileSync(0, "utf8"));
const chunks = join(dirname(require.resolve("jsdom/package.json")), "../prebid.js/dist/chunks");
const needs = JSON.parse(readFileSync(join(chunks, "dependencies.json"), "utf8"));
const { window } = new JSDOM("", {
  url: "https://publisher.example/",
  runScripts: "outside-only",
  virtualConsole: new VirtualConsole(),
});
Object.assign(window, { fetch: () => new Promise(() => {}), Request, Response, Headers });
const files = ["prebid-core.js", "priceFloors.js"].flatMap((name) => [...(needs[name] ?? []), name]);
window.eval("window.pbjs = { que: [], libLoaded: true }");
for (const name of new Set(files)) window.eval(readFileSync(join(chunks, name), "utf8"));

window.given = JSON.stringify({ floors, impressions, custom });
window.done = (seen) => {
  console.log(JSON.stringify(seen));
  process.exit(0);
};
window.eval(`
  const { floors, impressions, custom } = JSON.parse(given);
  const fields = Object.fromEntries(custom.map((name) => [name, (bid) => bid.params[name]]));
  pbjs.que.push(() => {
    pbjs.setConfig({ floors: { data: floors, additionalSchemaFields: fields } });
    pbjs.registerBidAdapter(() => ({
      getSpec: () => ({ code: "probe" }),
      callBids: ({ bids }) => done(bids.map((bid) => (bid.getFloor ? bid.getFloor() : null))),
    }), "probe");
    pbjs.requestBids({
      adUnits: impressions.map((params, place) => ({
        code: params.adUnitCode ?? "unit" + place,
        mediaTypes: { banner: { sizes: [[300, 250]] } },
        bids: [{ bidder: "probe", params }],
      })),
    });
  });
  pbjs.processQueue();
`);
