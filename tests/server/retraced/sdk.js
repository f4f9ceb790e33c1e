// Makes every call that Retraced's Node SDK has, and prints what came back.
const [, , sdk, settings] = process.argv;
const { Client } = require(sdk);
const config = JSON.parse(settings);
const client = new Client({ ...config, component: "billing", version: "1.2", viewLogAction: "trail.view" });

const plain = { action: "user.login", crud: "c", actor: { id: "u-17" }, group: { id: "acme" } };
const full = {
  action: "invoice.void",
  crud: "d",
  created: new Date("2024-02-29T10:00:00.500Z"),
  description: "Voided twice",
  source_ip: "::1",
  is_failure: true,
  is_anonymous: false,
  actor: { id: "u:40%", name: "Ida Berg", href: "/u/40", fields: { team: "red" } },
  group: { id: "acme", name: "Acme" },
  target: { id: "inv-9", name: "INV-9", href: "/i/9", type: "invoice", fields: { currency: "EUR" } },
  fields: { "a=b;": "c:%", "\u{1F600}": "1", "\uFFFD": "2", "x.y": "" },
  external_id: "k=v;",
  metadata: { trace: "e\u0301" },
};
const variants = [
  { fields: {} },
  { metadata: {} },
  { fields: null, metadata: null, target: null, is_failure: null },
  { target: {}, group: {}, external_id: "", source_ip: "" },
  { actor: undefined, is_anonymous: true },
  { is_failure: "true" },
].map((changes) => ({ ...plain, ...changes }));
const all = (...names) => Object.fromEntries(names.map((name) => [name, true]));
const mask = {
  ...all("id", "action", "crud", "description", "received", "created", "canonical_time", "is_failure", "is_anonymous"),
  ...all("source_ip", "loc_subdiv1", "loc_subdiv2", "component", "version", "fields", "external_id", "metadata"),
  group: all("id", "name"),
  actor: all("id", "name", "href", "fields"),
  target: all("id", "name", "href", "type", "fields"),
  display: all("markdown"),
};

async function main() {
  const id = await client.reportEvent(full);
  const ids = await client.reportEvents(variants);
  const filters = {
    action: { action: "invoice.*" },
    crud: { crud: "d" },
    created: { created_start: new Date("2024-02-29"), created_end: new Date("2024-03-01") },
    halfOpen: { created_end: new Date("2024-03-01"), received_start: new Date("2024-01-01") },
    actorName: { actor_name: "berg ida" },
    actorId: { actor_id: "u:40%" },
    description: { description: "twice" },
    location: { location: "Ida" },
  };
  const found = {};
  for (const [name, filter] of Object.entries(filters)) {
    found[name] = (await client.query(filter, mask, 10)).currentResults;
  }
  const connection = await client.query({ action: "user.login" }, { id: true }, 4);
  const pages = [connection.currentResults];
  while (connection.hasNextPage()) {
    await connection.nextPage();
    pages.push(connection.currentResults);
  }
  const refusal = (call) => call.then(() => "accepted", (error) => error.message);
  return {
    id,
    ids,
    found,
    pages,
    totalPages: connection.totalPages(),
    hasPreviousPage: connection.hasPreviousPage(),
    everything: (await client.query({}, mask, 100)).currentResults,
    viewerToken: await client.getViewerToken("acme", "My app", true),
    wrongKey: await refusal(new Client({ ...config, apiKey: "wrong" }).reportEvent(plain)),
    invalid: await refusal(client.reportEvents([plain, { ...plain, crud: "x" }])),
  };
}

main().then((result) => console.log(JSON.stringify(result)));
