// Verification of exports, proofs and certificates. It needs the file and a public key, and nothing else.
// The checks come in the order of the Python verifier's, so that both name the same entry.

import { summariseForgetting } from "./certificates.js";
import { keptCheckpoint, openCheckpoints } from "./checkpoints.js";
import { checkBelongs, textsOf, verifyItem } from "./entries.js";
import { CannotCheck, VerificationError, failIfMalformed, quoted } from "./errors.js";
import { Frontier, checkNotRewritten, checkNotShrunk, verifyExtends, verifyIncluded } from "./merkle.js";
import { openNote } from "./notes.js";
import { DocumentReader, noteIn } from "./reading.js";
import { Counts, CrossEntryRules } from "./rules.js";
import {
  AnyObject,
  Anything,
  Count,
  Entry,
  Millis,
  OptionalConsistency,
  PROVEN_MEMBERS,
  ProvenEntry,
  Text,
  Witnessed,
  isObject,
  listOf,
  orNull,
  record,
} from "./shapes.js";
import { GROUP, openStatement } from "./statements.js";
import { verifyWitnessed } from "./witnessed.js";

const Summary = record({ values: Count, events: Count, held: Count, time: Text, reason: orNull(Text) });
const PERIOD_MEMBERS = {
  start: Millis,
  until: Millis,
  statement: orNull(AnyObject),
  before: orNull(ProvenEntry),
  after: orNull(ProvenEntry),
  consistency: OptionalConsistency,
};
const FORMATS = new Map([
  ["tallystick/period-export/1", { members: PERIOD_MEMBERS, check: checkPeriod }],
  ["tallystick/export/1", { members: {}, check: checkExport }],
  [
    "tallystick/group-export/1",
    { members: { statement: AnyObject, consistency: OptionalConsistency }, check: checkGroup },
  ],
  ["tallystick/proof/1", { members: { ...PROVEN_MEMBERS, consistency: OptionalConsistency }, check: checkProof }],
  [
    "tallystick/certificate/1",
    { members: { summary: Summary, entries: listOf(ProvenEntry) }, check: checkCertificate },
  ],
]);

/**
 * What a successful verification covered.
 * @typedef {object} Report
 * @property {"export" | "group export" | "period export" | "proof" | "certificate"} subject
 * @property {import("./checkpoints.js").Checkpoint} checkpoint
 * @property {?(import("./checkpoints.js").Checkpoint | import("./notes.js").TreeHead)} since
 * @property {?import("./witnessed.js").Coverage[]} witnesses One for each required witness, or null if none was.
 * @property {number} entries
 * @property {number} events
 * @property {number} erasures
 * @property {number} erasedValues In a proof, a blank may be merely withheld and not erased.
 * @property {number} droppedEvents
 * @property {{index: number, time: number, description: string}[]} repairs Empty unless it is an export.
 * @property {{index: number, time: number, description: string}[]} breaks Empty unless it is an export.
 * @property {string} [group] Set for a group's export.
 * @property {{start: number, until: number, is_open: boolean}} [period] Set for a period's export.
 * @property {object} [leaf] Set for a proof.
 * @property {?Map<string, ?string>} [values] What a proof shows, with null for a blank. Null if the item is dropped.
 * @property {import("./certificates.js").Summary} [summary] Set for a certificate.
 */

/**
 * Verify an export, proof or certificate, reading a little of it at a time.
 * @param {Blob} file
 * @param {object} options
 * @param {import("./keys.js").PublicKey} options.key From `parseKey`.
 * @param {?Blob} [options.since] An earlier checkpoint, signed note, export or proof, which the log must extend.
 * @param {import("./keys.js").PublicKey[]} [options.witnesses] From `parseWitnessKey`. Each must have cosigned.
 * @param {(fraction: number) => void} [options.onProgress] Told how much of the file is done, from 0 to 1.
 * @param {AbortSignal} [options.signal] Ends the check, which then throws the signal's reason.
 * @returns {Promise<Report>}
 * @throws {VerificationError} If the evidence is wrong. Any other error means "could not check".
 */
export async function verifyFile(file, { key, since = null, witnesses = [], onProgress, signal }) {
  const { note = null, signed = null } = since ? await readEarlier(since) : {};
  const reader = new DocumentReader(file, (bytes) => {
    signal?.throwIfAborted();
    onProgress?.(bytes / file.size);
  });
  const header = await reader.first();
  const { members, check } = formatOf(header);
  failIfMalformed("the file is malformed", null, () =>
    record({ format: Text, checkpoint: AnyObject, witnessed: Witnessed, ...members })(header),
  );
  const opened = await openCheckpoints(header.checkpoint, signed, key);
  // A note carries no handovers, so those of the later checkpoint decide which key must have signed the note.
  if (note) opened.earlier = await openNote(note, opened.history, "the earlier checkpoint");
  const { entriesBelow, ...report } = await check({ header, reader, witnesses, ...opened });
  const covered = await verifyWitnessed(header.witnessed ?? [], witnesses, opened, entriesBelow);
  const { checkpoint, earlier } = opened;
  return { checkpoint, since: earlier, witnesses: covered, repairs: [], breaks: [], ...report };
}

async function readEarlier(file) {
  const naming = (error) => {
    throw error instanceof CannotCheck ? new CannotCheck(`the earlier checkpoint: ${error.message}`) : error;
  };
  const note = await noteIn(file).catch(naming);
  return note ? { note } : { signed: keptCheckpoint(await new DocumentReader(file).first().catch(naming)) };
}

function formatOf(header) {
  const name = isObject(header) ? header.format : null;
  if (typeof name !== "string") throw new CannotCheck("this is not a Tallystick export or proof: it names no format");
  if (!FORMATS.has(name)) throw new CannotCheck(`the format ${quoted(name)} is unknown to this version of Tallystick`);
  return FORMATS.get(name);
}

async function checkExport({ reader, checkpoint, earlier, history }) {
  const [rules, tree] = [new CrossEntryRules(), new Frontier()];
  let rootThen = await tree.root();
  for await (const entry of reader.rest(Entry, { indexed: true })) {
    checkPosition(entry, tree.size, checkpoint);
    await rules.add(entry);
    await history.checkEntry(entry, tree);
    await tree.append(entry.leaf);
    if (tree.size === earlier?.size) rootThen = await tree.root();
  }
  if (tree.size < checkpoint.size) {
    throw new VerificationError(`it is missing: the checkpoint covers ${checkpoint.size} entries`, tree.size);
  }
  if ((await tree.root()) !== checkpoint.root) {
    const first = rootThen === earlier?.root ? earlier.size : 0;
    throw new VerificationError(
      `a leaf among entries ${first} to ${tree.size - 1} was changed: they do not hash to the signed root`,
    );
  }
  rules.finish();
  if (earlier) {
    checkNotShrunk(earlier, checkpoint);
    checkNotRewritten(earlier, rootThen);
  }
  const entriesBelow = (size) => Math.min(size, checkpoint.size);
  return { subject: "export", ...rules.counts, ...rules.incidents(0), entriesBelow };
}

function checkPosition({ leaf }, due, { size }) {
  if (due >= size) throw new VerificationError(`it was added: the checkpoint covers only ${size} entries`, due);
  if (leaf.index !== due) {
    throw new VerificationError(`it is missing or out of order: entry ${leaf.index} stands in its place`, due);
  }
}

async function openGroup(signed, checkpoint, history) {
  const statement = await openStatement(signed, GROUP, history.keyFor(checkpoint.size), "the group's statement");
  if (statement.size !== checkpoint.size || statement.root !== checkpoint.root) {
    throw new VerificationError("the group's statement is about another checkpoint");
  }
  return statement;
}

async function checkGroup({ header, reader, witnesses, checkpoint, earlier, history }) {
  const statement = await openGroup(header.statement, checkpoint, history);
  const [rules, indexes] = [new CrossEntryRules(), []];
  let previous = -1;
  for await (const entry of reader.rest(ProvenEntry)) {
    const { index } = entry.leaf;
    await verifyIncluded(entry, checkpoint);
    checkBelongs(entry, statement);
    await rules.add(entry);
    if (index <= previous)
      throw new VerificationError("its place in the group contradicts its place in the log", index);
    previous = index;
    if (witnesses.length > 0) indexes.push(index);
  }
  const { entries } = rules.counts;
  if (entries !== statement.count) {
    throw new VerificationError(
      `the file holds ${entries} of the group's entries, but the log signed for ${statement.count}: ` +
        `seq ${Math.min(entries, statement.count)} is the first that differs`,
    );
  }
  rules.finish();
  await checkConsistency(header, checkpoint, earlier);
  const entriesBelow = (size) => indexes.findLastIndex((index) => index < size) + 1;
  const incidents = rules.incidents(statement.tenant);
  return { subject: "group export", ...rules.counts, ...incidents, group: statement.group, entriesBelow };
}

/** `received` never falls, so a period is one run of entries. Its two neighbours show that the run is whole. */
async function checkPeriod({ header, reader, witnesses, checkpoint, earlier, history }) {
  const { start, until, before, after } = header;
  const statement = header.statement && (await openGroup(header.statement, checkpoint, history));
  const [place, total] = statement ? ["seq", statement.count] : ["index", checkpoint.size];
  const [rules, indexes] = [new CrossEntryRules({ fromAnywhere: true }), []];
  let [due, last] = [0, -1];

  async function checkIsOwn(entry) {
    await verifyIncluded(entry, checkpoint);
    if (statement) checkBelongs(entry, statement);
  }
  async function checkNeighbour(entry, isOutside) {
    await checkIsOwn(entry);
    if (entry.values !== null || !isOutside) {
      throw new VerificationError("it is not a bare leaf from outside the period", entry.leaf.index);
    }
  }
  function checkIsDue({ leaf }) {
    if (leaf[place] !== due) {
      throw new VerificationError("an entry of the period is missing or repeated just before it", leaf.index);
    }
  }

  if (start >= until) throw new VerificationError("the period ends before it begins");
  if (before) {
    await checkNeighbour(before, before.leaf.received < start);
    [due, last] = [before.leaf[place] + 1, before.leaf.index];
  }
  for await (const entry of reader.rest(ProvenEntry)) {
    const { index, received, kind } = entry.leaf;
    await checkIsOwn(entry);
    if (index <= last || received < start || (received >= until && kind !== "erasure")) {
      throw new VerificationError("it is out of order, or from outside the period", index);
    }
    last = index;
    if (received >= until) {
      await rules.explain(entry);
    } else {
      checkIsDue(entry);
      await rules.add(entry);
      if (witnesses.length > 0) indexes.push(index);
      due++;
    }
  }
  if (after) {
    await checkNeighbour(after, after.leaf.received >= until);
    checkIsDue(after);
  } else if (due !== total) {
    throw new VerificationError("entries are missing at the end of the period");
  }
  rules.finish();
  await checkConsistency(header, checkpoint, earlier);
  return {
    subject: "period export",
    ...rules.counts,
    ...rules.incidents(statement?.tenant ?? 0),
    group: statement?.group,
    period: { start, until, is_open: !after && checkpoint.time < until },
    entriesBelow: (size) => indexes.findLastIndex((index) => index < size) + 1,
  };
}

async function checkProof({ header: proof, reader, checkpoint, earlier }) {
  const { done } = await reader.rest(Anything).next();
  if (!done) throw new VerificationError("more follows the proof, which it does not cover");
  await verifyItem(proof);
  await verifyIncluded(proof, checkpoint);
  await checkConsistency(proof, checkpoint, earlier);
  const counts = new Counts();
  counts.add(proof);
  const entriesBelow = (size) => Number(proof.leaf.index < size);
  return { subject: "proof", ...counts, leaf: proof.leaf, values: textsOf(proof), entriesBelow };
}

async function checkCertificate({ header: { entries, summary: claimed }, reader, checkpoint, earlier }) {
  const { done } = await reader.rest(Anything).next();
  if (!done) throw new VerificationError("more follows the certificate, which it does not cover");
  for (const entry of entries) {
    await verifyItem(entry);
    await verifyIncluded(entry, checkpoint);
  }
  const summary = summariseForgetting(entries);
  if (Object.keys(summary).some((name) => summary[name] !== claimed[name])) {
    throw new VerificationError("the certificate's summary is not what its entries say");
  }
  const ifMissing = "a certificate has no consistency proof; check a later full export against it instead";
  if (earlier) await verifyExtends(earlier, checkpoint, null, ifMissing);
  return {
    subject: "certificate",
    entries: entries.length,
    events: 1,
    erasures: entries.length - 1,
    erasedValues: summary.values,
    droppedEvents: 0,
    summary,
    entriesBelow: (size) => entries.filter(({ leaf }) => leaf.index < size).length,
  };
}

async function checkConsistency({ consistency }, checkpoint, earlier) {
  if (!earlier) return;
  const ifMissing =
    `this file holds no link to the earlier checkpoint of ${earlier.size} entries; ` +
    "ask for one that was made with --since and that checkpoint, or for a full export";
  await verifyExtends(earlier, checkpoint, consistency, ifMissing);
}
