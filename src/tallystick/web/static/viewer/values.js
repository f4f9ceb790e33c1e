// The short forms of an entry's values, for table rows and headings.

import { element } from "./dom.js";
import { moment } from "./times.js";
import { line, plain } from "./words.js";

const KINDS = { erasure: "Erasure", key: "New signing key" };

/** Return one attribute on one line, or null if it is absent or empty. */
export function glance(entry, name) {
  const text = entry.values?.get(name);
  if (text === null) return blank(entry, entry.erased.get(name));
  return text ? line(text) : null;
}

/** Return the name of an actor, target or group followed by its id, or whichever of the two is there. */
export function party(entry, role) {
  const [name, id] = [`${role}.name`, `${role}.id`].map((attribute) => entry.values?.get(attribute));
  if (name && id && name !== id) return [line(name), " ", element("span.muted", line(id))];
  return [name || id ? line(name || id) : (glance(entry, `${role}.name`) ?? glance(entry, `${role}.id`))];
}

export function headline(entry) {
  if (entry.leaf.kind !== "event") return element("span.kind", KINDS[entry.leaf.kind]);
  return entry.values ? (glance(entry, "action") ?? "No action") : blank(entry, entry.dropped);
}

/** Return the tag for a blank. It says "Erased" only if a checked erasure entry accounts for the blank. */
export function blank(entry, erasure) {
  if (!erasure) return element(entry.fault ? "span.tag.bad" : "span.tag", "Blank");
  return Object.assign(element("span.tag", "Erased"), {
    title: `${moment(erasure.time)}: ${plain(erasure.reason ?? "the reason is blank")}`,
  });
}

/** Return a text that changes whenever the entry would be drawn differently, so that needless redraws are skipped. */
export function appearance(entry) {
  const { leaf, proof, erased, dropped, isVerified, fault } = entry;
  return JSON.stringify([leaf, proof.values, [...erased], dropped, isVerified, fault, moment(leaf.received)]);
}
