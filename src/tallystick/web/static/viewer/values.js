// How an entry's values read at a glance.

import { element } from "./dom.js";
import { moment } from "./times.js";
import { line, plain } from "./words.js";

const KINDS = { erasure: "Erasure", key: "New signing key" };

/** One attribute on one line, or null if the entry has none such. */
export function glance(entry, name) {
  const text = entry.values?.get(name);
  if (text === null) return blank(entry, entry.erased.get(name));
  return text ? line(text) : null;
}

/** A name with its id behind it, or whichever of the two is left. */
export function party(entry, role) {
  const [name, id] = [`${role}.name`, `${role}.id`].map((attribute) => entry.values?.get(attribute));
  if (name && id && name !== id) return [line(name), " ", element("span.muted", line(id))];
  return [name || id ? line(name || id) : (glance(entry, `${role}.name`) ?? glance(entry, `${role}.id`))];
}

export function headline(entry) {
  if (entry.leaf.kind !== "event") return element("span.kind", KINDS[entry.leaf.kind]);
  return entry.values ? (glance(entry, "action") ?? "No action") : blank(entry, entry.dropped);
}

/** A blank is called erased only where a checked record of its erasure says so. */
export function blank(entry, erasure) {
  if (!erasure) return element(entry.fault ? "span.tag.bad" : "span.tag", "Blank");
  return Object.assign(element("span.tag", "Erased"), {
    title: `${moment(erasure.time)}: ${plain(erasure.reason ?? "the reason is blank")}`,
  });
}

/** Differs whenever an entry would be drawn differently, so that the others can be left alone. */
export function appearance(entry) {
  const { leaf, proof, erased, dropped, isVerified, fault } = entry;
  return JSON.stringify([leaf, proof.values, [...erased], dropped, isVerified, fault, moment(leaf.received)]);
}
