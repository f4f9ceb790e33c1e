// Verification of one page of search results.
//
// It shows that each entry is in the signed log, unaltered, and that an erasure entry names each blank. It cannot
// detect that the server left out a matching entry, or the erasure of a value on the page. Only an export shows that.

import { keptCheckpoint, openCheckpoints } from "./checkpoints.js";
import { Groups, checkBelongs, textOf, textsOf, verifyItem } from "./entries.js";
import { explain, isSettled, outlineOf, parseErases, unaccountedFor } from "./erasures.js";
import { VerificationError, failIfMalformed, quoted } from "./errors.js";
import { verifyExtends, verifyIncluded } from "./merkle.js";
import { AnyObject, Anything, OptionalConsistency, ProvenEntry, listOf, record } from "./shapes.js";

const Page = record(
  { checkpoint: AnyObject, entries: listOf(Anything), erasures: listOf(Anything), consistency: OptionalConsistency },
  { open: true },
);

/**
 * @typedef {object} Erasure
 * @property {number} index Of the erasure entry.
 * @property {string} id
 * @property {number} time When the log received it, in Unix milliseconds.
 * @property {?string} reason Null if it is blank itself. Such a blank is checked against the erasures only when this
 *   erasure entry is among the page's `entries`.
 * @property {?string} by Null if it is blank, with the same caveat as `reason`.
 *
 * @typedef {object} CheckedEntry
 * @property {{index: number, id: string, kind: string, received: number, tenant: number, seq: number}} leaf
 * @property {?Map<string, ?string>} values Attribute -> text, or null for a blank. Null if the item is dropped.
 * @property {Map<string, Erasure>} erased For each blank, the first erasure that names it.
 * @property {?Erasure} dropped The first erasure that dropped the item.
 *
 * @typedef {object} CheckedPage
 * @property {import("./checkpoints.js").Checkpoint} checkpoint
 * @property {?import("./checkpoints.js").Checkpoint} since
 * @property {CheckedEntry[]} entries In the page's order. Show these, since they are what was checked.
 */

/**
 * Verify a page. If that succeeds, the caller should keep `page.checkpoint` and pass it as `since` next time.
 * @param {{checkpoint: object, entries: object[], erasures: object[], consistency: ?object}} page From the server.
 * @param {object} options
 * @param {import("./keys.js").PublicKey} options.key From `parseKey`: any one of the log's keys.
 * @param {?object} [options.since] The signed checkpoint that the caller had when the page was requested.
 * @param {?string} [options.group] The id of the group to which all entries must belong.
 * @returns {Promise<CheckedPage>}
 * @throws {VerificationError} For the first fault, with the entry's `index` unless a checkpoint is at fault.
 *   Any other error means "could not check".
 */
export async function verifyPage(page, { key, since = null, group = null }) {
  failIfMalformed("the page is malformed", null, () => Page(page));
  const kept = since === null ? null : keptCheckpoint(since);
  const { checkpoint, earlier } = await openCheckpoints(page.checkpoint, kept, key);

  const all = [...page.entries, ...page.erasures];
  for (const entry of all) {
    const index = Number.isSafeInteger(entry?.leaf?.index) ? entry.leaf.index : null;
    failIfMalformed(index === null ? "an entry is malformed" : "it is malformed", index, () => ProvenEntry(entry));
    await verifyItem(entry);
    await verifyIncluded(entry, checkpoint);
  }
  checkListing(page);
  if (group !== null) checkGroup(all, group);
  const groups = new Groups();
  for (const entry of page.entries) groups.check(entry);

  const erasures = all
    .filter(({ leaf }) => leaf.kind === "erasure")
    .sort((left, right) => left.leaf.index - right.leaf.index)
    .map((entry) => ({ leaf: entry.leaf, ranges: parseErases(entry), shown: describe(entry) }));
  const entries = page.entries.map((entry) => accountFor(entry, erasures));

  if (earlier) {
    const ifMissing = `the server sent no link to the earlier checkpoint of ${earlier.size} entries`;
    await verifyExtends(earlier, checkpoint, page.consistency, ifMissing);
  }
  return { checkpoint, since: earlier, entries };
}

function checkListing({ entries, erasures }) {
  const listed = new Set();
  for (const { leaf } of entries) {
    if (listed.has(leaf.index)) throw new VerificationError("it is listed twice", leaf.index);
    listed.add(leaf.index);
  }
  for (const { leaf } of erasures) {
    if (leaf.kind !== "erasure") throw new VerificationError("it is offered as an erasure, and is none", leaf.index);
  }
}

/**
 * Check that the entries share one tenant number, which is not 0, and that none shows another `group.id`.
 * An entry whose `group.id` is blank or dropped is tied to the group only by that tenant number.
 */
function checkGroup(entries, group) {
  const sample = entries.find((entry) => textOf(entry, "group.id") === group) ?? entries[0];
  for (const entry of entries) {
    if (entry.leaf.tenant === 0)
      throw new VerificationError(`it is of no group, not of ${quoted(group)}`, entry.leaf.index);
    checkBelongs(entry, { group, tenant: sample.leaf.tenant });
  }
}

function describe(erasure) {
  const { index, id, received } = erasure.leaf;
  return { index, id, time: received, reason: textOf(erasure, "reason") ?? null, by: textOf(erasure, "by") ?? null };
}

/** Check that the entry lacks exactly what the erasures name, and return it as a CheckedEntry. */
function accountFor(entry, erasures) {
  const { leaf } = entry;
  const checked = { leaf, values: textsOf(entry), erased: new Map(), dropped: null };
  let outline = outlineOf(entry);
  for (const erasure of erasures) {
    if (erasure.leaf.tenant !== leaf.tenant || erasure.leaf.index <= leaf.index) continue;
    for (const { names, first, last } of erasure.ranges) {
      if (leaf.seq < first || leaf.seq > last) continue;
      for (const name of outline.unexplained ?? []) if (names?.has(name)) checked.erased.set(name, erasure.shown);
      if (names === null && entry.values === null) checked.dropped ??= erasure.shown;
      outline = explain(outline, names, leaf.index, erasure.leaf.index);
    }
  }
  if (!isSettled(outline)) throw unaccountedFor(outline, leaf.index);
  return checked;
}
