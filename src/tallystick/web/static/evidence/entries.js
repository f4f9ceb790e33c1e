// An entry: a leaf that is never erased, and the salted values that the leaf commits to.

import { fromHex, remembering, sha256 } from "./crypto.js";
import { VerificationError, quoted } from "./errors.js";

const MARKER_PREFIX = "**REDACTED**";
// Both patterns must match exactly. If a salt could have any form, the start of a text that contains a colon could be
// moved into the salt without changing the hash.
const SALT = /^[0-9a-f]{32}$/;
const MARKER = /^\*\*REDACTED\*\*[0-9a-f]{64}$/;

const hashName = remembering((name) => sha256(`u${toAscii(name)}`));

/** Return an attribute's text, or undefined if it is absent or blank. */
export function textOf({ values }, name) {
  return values && Object.hasOwn(values, name) && Array.isArray(values[name]) ? values[name][1] : undefined;
}

/** Return a Map of every attribute's text, with null for a blank. Return null if the item is dropped. */
export function textsOf(entry) {
  return entry.values && new Map(Object.keys(entry.values).map((name) => [name, textOf(entry, name) ?? null]));
}

/** Return the names of the blank attributes: those that have a marker in place of their value. */
export function blanksOf({ values }) {
  return Object.keys(values ?? {}).filter((name) => !Array.isArray(values[name]));
}

/** Check that the values hash to the leaf's `item`. Markers and an event's dropped item pass: see erasures.js. */
export async function verifyItem({ leaf, values }) {
  if (values === null) {
    if (leaf.kind !== "event")
      throw new VerificationError(`the item of this ${leaf.kind} entry is missing`, leaf.index);
    return;
  }
  const attributes = Object.entries(values);
  for (const [name, value] of attributes) {
    const fault = faultOf(name, value);
    if (fault) throw new VerificationError(`${quoted(name)} ${fault}`, leaf.index);
  }
  const pairs = await Promise.all(attributes.map(hashPair));
  const dictionaryTag = "64"; // "d"
  if ((await sha256(fromHex(dictionaryTag + pairs.sort().join("")))) !== leaf.item) {
    throw new VerificationError("a value was changed, added or removed: the item hash does not match", leaf.index);
  }
}

/** Check that an entry is of this tenant, and shows no other group's id. */
export function checkBelongs(entry, { group, tenant }) {
  if (entry.leaf.tenant !== tenant || (textOf(entry, "group.id") ?? group) !== group) {
    throw new VerificationError(`it does not belong to the group ${quoted(group)}`, entry.leaf.index);
  }
}

/** A checker that an event has a `group.id` exactly if its tenant is not 0, and that the two pair one to one. */
export class Groups {
  #groupOf = new Map();
  #tenantOf = new Map();

  check(entry) {
    const { index, kind, tenant } = entry.leaf;
    if (kind !== "event" || entry.values === null) return;
    if (Object.hasOwn(entry.values, "group.id") !== (tenant !== 0)) {
      throw new VerificationError(`it is filed under tenant ${tenant}, which does not fit its group.id`, index);
    }
    const group = textOf(entry, "group.id");
    if (group === undefined) return;
    if ((this.#groupOf.get(tenant) ?? group) !== group || (this.#tenantOf.get(group) ?? tenant) !== tenant) {
      throw new VerificationError(`its group ${quoted(group)} is filed under another group's tenant number`, index);
    }
    this.#groupOf.set(tenant, group);
    this.#tenantOf.set(group, tenant);
  }
}

function faultOf(name, value) {
  if (name.startsWith(MARKER_PREFIX)) return "is a marker, which a name cannot be";
  if (Array.isArray(value)) return SALT.test(value[0]) ? null : "has a malformed salt";
  return MARKER.test(value) ? null : "holds a malformed erasure marker";
}

async function hashPair([name, value]) {
  const digest = Array.isArray(value) ? sha256(`u${value[0]}:${toAscii(value[1])}`) : value.slice(MARKER_PREFIX.length);
  return (await hashName(name)) + (await digest);
}

/** Percent-encode `%` and all that is not ASCII. This is `escape` in "Item" of docs/format.md. */
function toAscii(text) {
  return text.replace(/[%\x80-\uffff]+/g, (run) => encodeURIComponent(run));
}
