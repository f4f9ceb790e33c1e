// The short forms of an entry's values, for table rows and headings.

import { element, icon } from "./dom.js";
import { moment } from "./times.js";
import { line, plain } from "./words.js";

export const OPERATIONS = new Map(Object.entries({ c: "Create", r: "Read", u: "Update", d: "Delete" }));

const KINDS = { erasure: "Erasure", key: "New signing key" };
// The verbs that are put into the past tense where an action is TYPE.VERB and the target has that type.
const PAST = new Map([
  ...`accept add archive approve assign close create delete disable download edit enable export import invite open
    publish refund reject remove rename restore revoke share sign update upload view void`
    .split(/\s+/)
    .map((verb) => [verb, verb.replace(/e?$/, "ed")]),
  ...Object.entries({ cancel: "cancelled", pay: "paid", read: "read", send: "sent", submit: "submitted" }),
]);
// What these actions say where there is no target: as done, and as tried.
const ALONE = new Map(
  Object.entries({
    "user.login": ["logged in", "log in"],
    "user.logout": ["logged out", "log out"],
    "tallystick.export": ["made an export", "make an export"],
    "tallystick.forget": ["had a person forgotten", "have a person forgotten"],
  }),
);

/** Return one attribute on one line, or null if it is absent or empty. `what` names it if it is blank. */
export function glance(entry, name, what) {
  const text = entry.values?.get(name);
  if (text === null) return blank(entry, entry.erased.get(name), what);
  return text ? line(text) : null;
}

/**
 * Return the parts that name an actor, target or group: its type, its name, its id unless the name already has that,
 * and a tag for whichever of the last two is erased. `wrap` may put the text into a control.
 */
export function party(entry, role, wrap = (...text) => element("span.party", ...text)) {
  const [type, name, id] = ["type", "name", "id"].map((part) => entry.values?.get(`${role}.${part}`));
  const kind = type && !hasWord(name, type) && element("span.type", line(type), " ");
  if (!name && !id) return [kind, glance(entry, `${role}.name`) ?? glance(entry, `${role}.id`)].filter(Boolean);
  const aside = role !== "group" && idBeside(name, id);
  const tag = name === null ? glance(entry, `${role}.name`, "Name") : id === null && glance(entry, `${role}.id`, "ID");
  return [wrap(kind, element("span.name", line(name || id)), aside), tag && " ", tag].filter(Boolean);
}

/** Return an id to stand after its name, unless either is missing or the name already has it. */
export function idBeside(name, id) {
  if (!name || !id || hasWord(name, id)) return null;
  return element("span.id", /^\d+$/.test(id) ? " (ID " : " (", line(id), ")"); // A bare number would look like a count.
}

/** Return the action as it was recorded, or what kind of entry this is. */
export function headline(entry) {
  if (entry.leaf.kind !== "event") return element("span.kind", KINDS[entry.leaf.kind]);
  return entry.values ? (glance(entry, "action") ?? "No action") : blank(entry, entry.dropped);
}

/** Return the action in words that fit between its actor and its target, if it is a common one, or else `headline`. */
export function deed(entry) {
  const [action, type, failure] = ["action", "target.type", "is_failure"].map((name) => entry.values?.get(name));
  const verb = type && action?.startsWith(`${type}.`) && action.slice(type.length + 1);
  const hasTarget = ["id", "name", "type"].some((part) => entry.values?.has(`target.${part}`));
  const [done, tried] = (hasTarget ? PAST.has(verb) && [PAST.get(verb), verb] : ALONE.get(action)) || [];
  if (!done || failure === null) return headline(entry);
  return Object.assign(element("span", failure === "true" ? `tried to ${tried}` : done), { title: plain(action) });
}

/** Return the tag for a blank, which `what` may name. It says "Erased" only if a checked erasure accounts for it. */
export function blank(entry, erasure, what = "") {
  const label = (word) => (what ? `${what} ${word.toLowerCase()}` : word);
  if (!erasure) return element(entry.fault ? "span.tag.bad" : "span.tag", label("Blank"));
  return Object.assign(element("span.tag", icon("erased"), label("Erased")), {
    title: `${moment(erasure.time)}: ${plain(erasure.reason ?? "the reason is blank")}`,
  });
}

/**
 * Return the name that the newest of these entries gives to the actor, target or group with this id. There is none if
 * the id has another name in another group or type, since it may then stand for several.
 */
export function nameAmong(entries, role, id) {
  const [newest, ...older] = entries
    .filter(({ values }) => values?.get(`${role}.id`) === id && values.has(`${role}.name`))
    .map(({ leaf, values }) => ({
      name: values.get(`${role}.name`),
      place: `${leaf.tenant} ${values.get(`${role}.type`)}`,
    }));
  const isShared = older.some(({ name, place }) => name && name !== newest.name && place !== newest.place);
  return (!isShared && newest?.name) || null;
}

/** Return a text that changes whenever the entry would be drawn differently, so that needless redraws are skipped. */
export function appearance(entry) {
  const { leaf, proof, erased, dropped, isVerified, fault, wording } = entry;
  return JSON.stringify([leaf, proof.values, [...erased], dropped, isVerified, fault, wording, moment(leaf.received)]);
}

/** Return whether `word` stands in `text` between spaces or its ends, whatever the case, or after a #. */
export function hasWord(text, word) {
  const spaced = ` ${(text ?? "").toLowerCase()} `;
  return [" ", " #"].some((before) => spaced.includes(`${before}${word.toLowerCase()} `));
}
