// The search box, the filters, and a chip for each filter in force.

import { go, param } from "./address.js";
import { button, byId, element, fill, icon, labelled, say } from "./dom.js";
import { FILTERS, clearFilters, groupShown, setFilters } from "./filters.js";
import { link } from "./link.js";
import { brief, clock, fromField, isUtc, parseTime, toIso, zoneName } from "./times.js";
import { line, plain } from "./words.js";

const CHIPS = {
  actor: "Actor",
  action: "Action",
  target: "Target",
  group: "Group",
  crud: "Operation",
  show: "Only",
  from: "From",
  to: "Before",
};
const form = byId("search");
const fields = Object.fromEntries(FILTERS.map((name) => [name, form.elements.namedItem(name)]));
const drawn = new Map();

/** `onRepeat` is called when the search is sent again as it is. */
export function setUpToolbar(onRepeat) {
  form.onsubmit = (event) => {
    event.preventDefault();
    if (fields.q.value.trim() !== param("q")) setFilters({ q: fields.q.value.trim() });
    else if (document.activeElement === fields.q) onRepeat();
  };
  fields.q.oninput = () => fields.q.value || (param("q") && setFilters({ q: "" }));
  form.onchange = ({ target }) => target !== fields.q && apply(target);
  byId("toggle-filters").onclick = () => showFilters(byId("filters").hidden);
  byId("zone").onclick = () => go({ zone: isUtc() ? "" : "utc" });
  addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target.closest("input, select, :modal")) return;
    event.preventDefault();
    fields.q.focus();
  });
}

export function drawToolbar() {
  for (const [name, field] of Object.entries(fields)) {
    // A field is set only when its parameter changes, so that opening an event does not wipe what is being typed.
    const value = fieldValue(name);
    const isBeingSet = field.type === "datetime-local" && field === document.activeElement;
    if (drawn.get(name) !== value && !isBeingSet) field.value = value;
    drawn.set(name, value);
  }
  const names = Object.keys(CHIPS).filter((name) => param(name) && !(name === "group" && link.group !== null));
  const hadFocus = byId("chips").contains(document.activeElement);
  fill(byId("chips"), ...names.map(chipOf), button("button.link", clearFilters, "Clear all"));
  byId("chips").hidden = names.length === 0;
  if (hadFocus) byId("toggle-filters").focus();

  for (const label of document.querySelectorAll("[data-zone]")) say(label, `(${zoneName()})`);
  say(byId("zone"), zoneName());
  labelled(`${zoneName()}: switch to ${isUtc() ? "local time" : "UTC"}`, byId("zone"));
  byId("events").classList.toggle("one-group", groupShown() !== null);
}

function apply({ name, value, type }) {
  if (type === "datetime-local") return setFilters({ last: "", [name]: value && toIso(fromField(value)) });
  if (name !== "last") return setFilters({ [name]: value });
  if (value !== "custom") return setFilters({ last: value, from: "", to: "" });
  drawn.delete("last");
  showFilters(true);
}

function showFilters(isOpen) {
  byId("filters").hidden = !isOpen;
  byId("toggle-filters").setAttribute("aria-expanded", isOpen);
}

function fieldValue(name) {
  if (name === "last" && (param("from") || param("to"))) return "custom";
  if (fields[name].type !== "datetime-local") return param(name);
  return parseTime(param(name)) === null ? "" : clock(parseTime(param(name))).replace(" ", "T");
}

function chipOf(name) {
  const time = fields[name].type === "datetime-local" ? parseTime(param(name)) : null;
  const text = time === null ? (fields[name].selectedOptions?.[0]?.text ?? param(name)) : brief(time);
  const remove = () => setFilters({ [name]: "" });
  const chip = button("button.chip", remove, element("span.muted", CHIPS[name]), " ", line(text), icon("close"));
  return labelled(`Remove the filter ${CHIPS[name]} ${plain(text)}`, chip);
}
