// From the filters in the address to a search in the log's query language.

import { go, param } from "./address.js";
import { link } from "./link.js";
import { parseTime, toIso } from "./times.js";

export const FILTERS = ["q", "actor", "action", "target", "group", "crud", "show", "last", "from", "to"];

const HOURS = new Map(Object.entries({ "1h": 1, "24h": 24, "7d": 7 * 24, "30d": 30 * 24 }));
const SHOWN = new Map(Object.entries({ failures: "is_failure:true", erasures: "kind:erasure", erased: "kind:erased" }));

export function setFilters(changes) {
  go({ ...changes, cursor: "" }, []);
}

export function clearFilters() {
  setFilters(Object.fromEntries(FILTERS.map((name) => [name, ""])));
}

export function isFiltered() {
  return FILTERS.some(param);
}

/** The group on show, or null for all. A group's link shows no other, whatever the address says. */
export function groupShown() {
  return link.group ?? (param("group") || null);
}

/** The bounds in Unix milliseconds, each null if it is open. */
export function range() {
  const hours = HOURS.get(param("last"));
  return hours ? [Date.now() - 3_600_000 * hours, null] : [parseTime(param("from")), parseTime(param("to"))];
}

/** The parameters for the API. A bound that is no time goes as it is, for the server to say what is wrong. */
export function search() {
  const bounds = range().map((bound, side) => (bound === null ? literal(param(["from", "to"][side])) : toIso(bound)));
  const terms = [
    bounds.some(Boolean) && `created:${bounds.join()}`,
    param("actor") && `actor.id:${literal(param("actor"))}`,
    param("target") && `target.id:${literal(param("target"))}`,
    param("action") && `action:${literal(param("action")).replace(/\\\*$/, "*")}`,
    param("crud") && `crud:${param("crud").split(",").map(literal).join()}`,
    SHOWN.get(param("show")),
    param("q"), // Last, so that an open quote in it swallows nothing.
  ];
  return { q: terms.filter(Boolean).join(" "), group: groupShown() };
}

function literal(text) {
  return text.replace(/[^\p{L}\p{N}.]/gu, "\\$&");
}
