// What an erasure entry names, and what that means for an earlier entry.

import { blanksOf, textOf } from "./entries.js";
import { VerificationError, failIfMalformed, quoted } from "./errors.js";
import { decode, encode } from "./json.js";
import { Count, Text, listOf, orNull, pairOf, record } from "./shapes.js";

const Erases = listOf(record({ attributes: orNull(listOf(Text)), seq: pairOf(Count) }));

/**
 * What is needed of an entry to check it against later erasures. Most entries have the same outline as many others.
 * @typedef {object} Outline
 * @property {boolean} isEvent
 * @property {?string[]} present Attributes that have text; null if the item is dropped.
 * @property {?string[]} unexplained Blanks that no erasure has named; null for a dropped item that none has named.
 */

/** @returns {Outline} */
export function outlineOf(entry) {
  const isEvent = entry.leaf.kind === "event";
  if (entry.values === null) return { isEvent, present: null, unexplained: null };
  const present = Object.keys(entry.values).filter((name) => Array.isArray(entry.values[name]));
  return { isEvent, present, unexplained: blanksOf(entry) };
}

/**
 * Check that an erasure entry's `erases` is present, is canonical and names only earlier entries, and return it.
 * @returns {{names: ?Set<string>, first: number, last: number}[]} Inclusive ranges of seq. Null `names` drops items.
 */
export function parseErases(erasure) {
  const { index, seq } = erasure.leaf;
  const text = textOf(erasure, "erases");
  if (text === undefined) throw new VerificationError("this erasure entry no longer says what it erased", index);
  const ranges = failIfMalformed("'erases' is malformed", index, () => Erases(decode(text)));
  if (encode(ranges) !== text) throw new VerificationError("'erases' is not canonical JSON", index);
  return ranges.map(({ attributes, seq: [first, last] }) => {
    if (first > last || last >= seq) {
      throw new VerificationError(`it erases the range [${first}, ${last}], which is not of earlier entries`, index);
    }
    return { names: attributes && new Set(attributes), first, last };
  });
}

/**
 * Return the outline of entry `index` after an erasure of `names`, where null stands for the whole item.
 * @throws {VerificationError} If the entry still contains what was erased.
 */
export function explain(outline, names, index, erasureIndex) {
  if (names === null) {
    if (!outline.isEvent) return outline;
    if (outline.present)
      throw new VerificationError(`its item is back, although entry ${erasureIndex} dropped it`, index);
    return { ...outline, unexplained: [] };
  }
  const back = outline.present?.find((name) => names.has(name));
  if (back !== undefined) {
    throw new VerificationError(`${quoted(back)} is back, although entry ${erasureIndex} erased it`, index);
  }
  return { ...outline, unexplained: outline.unexplained && outline.unexplained.filter((name) => !names.has(name)) };
}

/** Return whether erasures account for everything that the entry lacks. */
export function isSettled({ unexplained }) {
  return unexplained?.length === 0;
}

/** Return the error for entry `index`, whose outline is not settled. */
export function unaccountedFor({ unexplained }, index) {
  const what = unexplained === null ? "its item is missing" : `${quoted(unexplained[0])} is blank`;
  return new VerificationError(`${what}, and no erasure entry accounts for that`, index);
}
