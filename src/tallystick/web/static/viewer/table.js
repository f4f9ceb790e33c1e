// The table of events.

import { go, param } from "./address.js";
import { firstChanges } from "./changes.js";
import { button, byId, element, fill, icon, rove } from "./dom.js";
import { groupShown } from "./filters.js";
import { linkedParty } from "./history.js";
import { clock, moment, timeOf, toIso } from "./times.js";
import { OPERATIONS, appearance, deed, glance, party } from "./values.js";
import { wordingOf } from "./wording.js";

const COLUMNS = ["time", "actor", "action", "target", "group", "details"];
const OPENER = ".action button";
const rows = byId("rows");
const drawn = new WeakMap();

export function setUpTable() {
  rove(rows, OPENER, "ArrowUp", "ArrowDown");
  rows.onclick = ({ target, detail: clicks }) => {
    const id = target.closest("tr")?.dataset.id;
    const isSelectingText = clicks > 0 && getSelection().containsNode(target, true) && !getSelection().isCollapsed;
    if (id && !isSelectingText && !target.closest("button.party")) go({ event: id });
  };
  const placeholder = () => element("tr.placeholder", ...COLUMNS.map((name) => element(`td.${name}`, element("i"))));
  fill(rows, ...Array.from({ length: 8 }, placeholder));
}

/** Draw a row for each entry. Unchanged rows stay in the page, which keeps the reader's selection and focus. */
export function drawRows(entries) {
  const focused = rows.contains(document.activeElement) && document.activeElement.closest("tr").dataset.id;
  const old = new Map([...rows.children].map((row) => [drawn.get(row), row]));
  const wanted = entries.map((entry) => {
    const look = appearance(entry);
    const row = old.get(look) ?? rowOf(entry);
    old.delete(look);
    drawn.set(row, look);
    return row;
  });
  for (const row of [...rows.children]) if (!wanted.includes(row)) row.remove();
  for (const [place, row] of wanted.entries()) {
    if (rows.children[place] !== row) rows.insertBefore(row, rows.children[place] ?? null);
  }
  if (!rows.querySelector("button[tabindex='0']")) rows.querySelector(OPENER)?.setAttribute("tabindex", 0);
  if (focused) focusRow(focused, { preventScroll: true });
  for (const row of rows.children) row.setAttribute("aria-current", row.dataset.id === param("event"));
  for (const name of COLUMNS) {
    const isUsed = rows.querySelector(`.${name}:not(:empty)`) && !(name === "group" && groupShown() !== null);
    byId("events").classList.toggle(`no-${name}`, !isUsed);
  }
}

/** Focus the row of this event, or the first. */
export function focusRow(id, options) {
  const row = [...rows.children].find((row) => row.dataset.id === id) ?? rows.firstElementChild;
  row?.querySelector(OPENER)?.focus(options);
}

function rowOf(entry) {
  const [time, isErasure] = [timeOf(entry), entry.leaf.kind === "erasure"];
  const isSet = (flag) => entry.values?.get(flag) === "true";
  const actor = isErasure ? [glance(entry, "by")] : linkedParty(entry, "actor");
  const [text, changes] = [
    glance(entry, ...(isErasure ? ["reason", "Reason"] : ["description", "Description"])),
    firstChanges(entry),
  ];
  const cells = {
    time: [Object.assign(element("time", clock(time)), { dateTime: toIso(time), title: moment(time) })],
    actor: !actor[0] && isSet("is_anonymous") ? [element("span.muted", "Anonymous")] : actor,
    action: [
      icon(isErasure ? "erased" : (OPERATIONS.get(entry.values?.get("crud"))?.toLowerCase() ?? "other")),
      element(
        "div",
        Object.assign(element("button", deed(entry)), { type: "button", tabIndex: -1 }),
        isSet("is_failure") && element("span.tag.warning", "Unsuccessful"),
      ),
    ],
    target: linkedParty(entry, "target"),
    group: party(entry, "group"),
    details: [
      entry.fault && element("span.tag.bad", icon("failed"), "This entry was altered"),
      wordingOf(entry) ?? (text && element("p.muted", text)),
      changes[0] && element("div.changed", ...changes),
    ],
  };
  const row = element(
    entry.fault ? "tr.tampered" : "tr",
    ...COLUMNS.map((name) => element(`td.${name}`, ...cells[name])),
  );
  for (const link of row.querySelectorAll("button.party")) link.tabIndex = -1; // The detail panel has them too.
  row.dataset.id = entry.leaf.id;
  return row;
}
