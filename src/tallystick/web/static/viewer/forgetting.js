// The parts of the erase dialog that show what forgetting a person takes, and what it leaves.

import { element } from "./dom.js";
import { counted, line, number, plain } from "./words.js";

const LISTED = 10;
const WHY = {
  remains: "is theirs, and could not be erased",
  glued: "is only inside a longer word or address",
  shared: "is somebody else's too",
  number: "is a number",
  word: "is a short or common word",
  part: "is only part of a name or phone number",
  foreign: "may be of somebody or something else",
  other: "is no email, phone number, full name or long id",
};

export function whatGoes({ by_group, identifiers }) {
  const texts = identifiers.slice(0, LISTED).flatMap((text, place) => [place ? ", “" : "“", line(text), "”"]);
  const groups = Object.entries(by_group).filter(([id, names]) => id && (names["actor.id"] || names["target.id"]));
  return [
    places(by_group),
    groups.length > 1 && element("p", `The id is in ${groups.length} groups. If each numbers its own users, name one.`),
    identifiers.length > 0 && element("p", "Wherever they appear: ", ...texts, more(identifiers), "."),
    element("p", "Their links and sessions end."),
  ];
}

export function whatStays({ left, target_types }) {
  const types = `Targets of these types have the same id: ${listed(target_types)}. If one is them, name its type.`;
  return [
    Object.keys(target_types).length > 0 && element("p", types),
    left.length > 0 && element("h3", "What stays, for you to decide"),
    ...left.slice(0, LISTED).map(leftover),
    left.length > LISTED && element("p.muted", more(left).trim()),
  ];
}

/** Return attributes with their counts, as text. */
export function listed(counts) {
  const all = Object.entries(counts).map(([name, count]) => `${plain(name)} (${number(count)})`);
  return all.slice(0, LISTED).join(", ") + more(all);
}

function leftover({ text, why, count, by_group, examples }) {
  const named = text ? ["“", line(text), "”"] : ["A text"]; // A run that finishes an earlier one no longer knows it.
  return element(
    "details",
    element("summary", ...named, ` ${WHY[why] ?? "stays"}. It is in ${counted(count, "value")}.`),
    places(by_group),
    element(
      "ul.examples",
      ...examples.map((one) => element("li", element("span.muted", plain(one.attribute)), line(one.text))),
    ),
  );
}

function places(byGroup) {
  const groups = Object.entries(byGroup);
  const item = ([group, counts]) => element("li", group ? line(group) : "No group", `: ${listed(counts)}`);
  return element("ul", ...groups.slice(0, LISTED).map(item), groups.length > LISTED && element("li", more(groups)));
}

function more(all) {
  return all.length > LISTED ? ` and ${number(all.length - LISTED)} more` : "";
}
