// The panel that shows one entry in full.

import { go, param } from "./address.js";
import { CHANGE, changesTable } from "./changes.js";
import { fetchByIds } from "./checking.js";
import { button, byId, callout, element, facts, fill, icon, labelled, saveJson } from "./dom.js";
import { openEraser } from "./erasing.js";
import { setFilters } from "./filters.js";
import { linkedParty } from "./history.js";
import { link } from "./link.js";
import { focusRow } from "./table.js";
import { arrivalOf, moment, timeOf } from "./times.js";
import { OPERATIONS, appearance, blank, deed, headline } from "./values.js";
import { drawVerdict, hasFailed } from "./verdict.js";
import { wordingOf } from "./wording.js";
import { block, compare, counted, cut, line, plain, sentence } from "./words.js";

const SECTIONS = { actor: "Who", target: "Object", group: "Group", fields: "Fields", metadata: "Metadata" };
// The labels of the attributes whose names the log defines, in the order in which a section lists them.
const LABELS = new Map(
  Object.entries({
    action: "Action",
    crud: "Operation",
    description: "Description",
    created: "Time as sent",
    source_ip: "IP address",
    is_failure: "Unsuccessful",
    is_anonymous: "Anonymous",
    component: "Component",
    version: "Version",
    external_id: "External ID",
    name: "Name",
    type: "Type",
    id: "ID",
    href: "Link",
  }),
);
const FILTER_OF = new Map(
  Object.entries({
    action: "action",
    "actor.id": "actor",
    "target.type": "type",
    "target.id": "target",
    "group.id": "group",
  }),
);
const FOLDED = 600;

const panel = byId("detail");
const isNarrow = matchMedia("(max-width: 62rem)");
let [openId, drawn, latest, running] = ["", null, null, null];

export function setUpDetail() {
  panel.onclose = () => panel.open || (byId("closed").hidden && param("event") && go({ event: "" }));
  addEventListener("keydown", ({ key }) => key === "Escape" && !document.querySelector(":modal") && panel.close());
  isNarrow.onchange = () => panel.open && openPanel();
}

/** Show the entry that the address names, if any. It is fetched unless it is among `entries`. */
export async function drawDetail(entries) {
  const id = param("event");
  running?.abort();
  if (!id) return closeDetail();
  const { signal } = (running = new AbortController());
  const among = (entries) => entries.find(({ leaf }) => leaf.id === id);
  try {
    const found = among(entries) ?? (/^[0-9a-f]{32}$/.test(id) && among((await fetchByIds([id], signal)).entries));
    if (signal.aborted) return;
    latest = found;
    drawVerdict();
    const missing = element("p.muted", "This link shows no event with that id.");
    if (latest) draw(appearance(latest) + hasFailed(), headline(latest), () => contents(latest));
    else draw(id, "No such event", () => [missing]);
  } catch (error) {
    if (signal.aborted) return;
    draw(error.message, "The event could not be loaded", () => [element("p.muted", sentence(error.message))]);
  }
  if (id !== openId || !panel.open) openPanel();
  openId = id;
}

export function closeDetail() {
  running?.abort();
  panel.close();
  fill(byId("detail-title"));
  fill(byId("detail-body"));
  if (openId) focusRow(openId, { preventScroll: true });
  [openId, drawn, latest] = ["", null, null];
}

function openPanel() {
  if (panel.matches(":modal") !== isNarrow.matches) panel.close();
  // Opening a dialog scrolls to it, and rows may wrap beside it. The open event's row stays where it was.
  const row = document.querySelector("#rows [aria-current=true]") ?? document.body;
  const place = row.getBoundingClientRect().top;
  if (!panel.open) panel[isNarrow.matches ? "showModal" : "show"]();
  scrollBy(0, row.getBoundingClientRect().top - place);
  panel.scrollTop = 0;
  byId("detail-title").focus({ preventScroll: true });
}

function draw(look, title, makeBody) {
  if (look === drawn) return;
  drawn = look;
  const hadFocus = byId("detail-body").contains(document.activeElement);
  fill(byId("detail-title"), title);
  fill(byId("detail-body"), ...makeBody());
  if (hadFocus) byId("detail-title").focus({ preventScroll: true });
}

function contents(entry) {
  const { leaf, values } = entry;
  const erase = () => openEraser(values.get("actor.id") ? "actor" : "event", entry);
  const forget = () => openEraser("forget", entry);
  const changes = changesTable(entry, folded);
  return [
    summary(entry),
    standing(entry),
    wordingOf(entry),
    changes.length > 0 && element("section", element("h3", "Changes"), ...changes),
    ...erasures(entry),
    ...sections(entry),
    section("In the log", [
      ["Event ID", element("code", leaf.id)],
      ["Entry", String(leaf.index)],
      ["Received", received(leaf)],
      ["Item hash", element("code", leaf.item)],
    ]),
    element(
      "div.buttons",
      button("button", () => saveJson(latest.proof, `proof-${leaf.id}.json`), icon("download"), "Download proof"),
      link.role === "admin" && leaf.kind === "event" && values && button("button", erase, "Erase…"),
      link.role === "admin" && values?.get("actor.id") && button("button", forget, "Forget the actor…"),
    ),
  ];
}

/** Say who did what to what, and when. The actor and the target lead to their histories. */
function summary(entry) {
  const [actor, target] = ["actor", "target"].map((role) => linkedParty(entry, role));
  const said = element("p.said", ...actor, " ", deed(entry), " ", ...target);
  return element("div", actor.length + target.length > 0 && said, element("p.muted", moment(timeOf(entry))));
}

function received(leaf) {
  const [arrival, recorded] = [arrivalOf(leaf), moment(leaf.received)];
  return arrival === leaf.received ? recorded : `${moment(arrival)} (recorded as ${recorded}, after a wrong clock)`;
}

function standing({ fault, isVerified }) {
  if (fault) return callout("failed", icon("failed"), `Tampered with. ${sentence(fault)}`);
  if (hasFailed()) return callout("failed", icon("failed"), "Not to be relied on: this log failed verification.");
  if (!isVerified) return callout("unchecked", icon("unchecked"), "Not checked. This is as the server sent it.");
  return callout("verified", icon("verified"), "Verified as part of the signed log.");
}

function sections(entry) {
  const rows = new Map(["Event", ...Object.values(SECTIONS)].map((title) => [title, []]));
  for (const name of inOrder([...(entry.values?.keys() ?? [])].filter((name) => !CHANGE.test(name)))) {
    const [title, label] = placeOf(name);
    if (!rows.has(title)) rows.set(title, []);
    rows.get(title).push([folded(label), ...valueOf(entry, name)]);
  }
  return [...rows].map(([title, own]) => own.length > 0 && section(title, own));
}

function inOrder(names) {
  const rank = (name) => [...LABELS.keys(), keyOf(name)].indexOf(keyOf(name));
  return names.sort((one, other) => rank(one) - rank(other) || compare(one, other));
}

/** Return the attribute's key in LABELS, if it has one. */
function keyOf(name) {
  return name.replace(/^(?:actor|target|group)\./, "");
}

/** Return the title of an attribute's section, and its label there. */
function placeOf(name) {
  const [, artifact, part] = /^artifacts\.(\d{1,9})\.(.+)$/s.exec(name) ?? [];
  if (artifact) return [`Attachment ${Number(artifact) + 1}`, part === "name" ? "Name" : part];
  if (CHANGE.test(name)) return ["Changes", CHANGE.exec(name)[1]];
  const [, first, rest] = /^(\w+)\.(.+)$/s.exec(name) ?? [];
  const [title, label] = Object.hasOwn(SECTIONS, first) ? [SECTIONS[first], rest] : ["Event", name];
  return [title, LABELS.get(keyOf(name)) ?? label];
}

function section(title, rows) {
  const list = element("dl");
  for (const row of facts(rows)) list.append(row);
  return element("section", element("h3", title), list);
}

function valueOf(entry, name) {
  const text = entry.values.get(name);
  if (text === null) return [blank(entry, entry.erased.get(name))];
  if (text === "") return [element("span.tag.absent", "Empty")];
  if (name === "crud" && OPERATIONS.has(text)) return [OPERATIONS.get(text)];
  const filter = text.length <= FOLDED && !(name === "group.id" && link.group !== null) && FILTER_OF.get(name);
  const narrow = () => setFilters({ [filter]: text, event: "" });
  return [
    filter && labelled(`Show only ${name} ${plain(text)}`, button("button.quiet", narrow, icon("filter"))),
    /^artifacts\.\d+\.digest\.|^erases$|^key$|^handover$/.test(name) ? element("code", folded(text)) : folded(text),
  ];
}

/** Describe when, by whom and why the entry's values were erased, once for each erasure. */
function erasures({ erased, dropped }) {
  if (dropped) return [why(dropped, "All of this event's values")];
  const byIndex = new Map([...erased.values()].map((erasure) => [erasure.index, erasure]));
  return [...byIndex.values()].map((erasure) => {
    const names = [...erased.keys()].filter((name) => erased.get(name).index === erasure.index);
    return why(erasure, folded(listed(names)));
  });
}

/** Name attributes as the panel labels them, such as "Who (Name, ID), IP address". */
function listed(names) {
  const labels = new Map();
  for (const [title, label] of inOrder(names).map(placeOf))
    labels.set(title, (labels.get(title) ?? new Set()).add(label));
  const parts = [...labels].map(([title, own]) => [title, [...own].join(", ")]);
  return parts.map(([title, own]) => (title === "Event" ? own : `${title} (${own})`)).join(", ");
}

function why({ id, time, reason, by }, what) {
  return element(
    "div.why",
    element("p", element("strong", "Erased: "), what),
    element("p.muted", moment(time), by && ", by ", by && line(by)),
    // A missing reason is called blank, not erased, since that is checked only when the erasure's own entry is shown.
    element("p.muted", "Reason: ", reason === null ? element("span.tag", "Blank") : folded(reason)),
    button("button.link", () => go({ event: id }), "Show the record"),
  );
}

/** Return an element for the text. A long text is cut short, with a button that shows all of it. */
function folded(text) {
  if (text.length <= FOLDED) return block(text);
  const unfold = () => {
    const whole = Object.assign(element("div.whole", block(text)), { tabIndex: 0 });
    node.replaceWith(whole);
    whole.focus();
  };
  const more = button("button.link", unfold, `Show all ${counted(text.length, "character")}`);
  const node = element("span", element("span.start", block(cut(text, FOLDED))), more);
  return node;
}
