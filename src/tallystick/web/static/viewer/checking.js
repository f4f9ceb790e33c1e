// The only way by which events reach the screen: from a page's evidence, checked against what the browser remembers.

import { openCheckpoints } from "../evidence/checkpoints.js";
import { textsOf } from "../evidence/entries.js";
import { VerificationError } from "../evidence/errors.js";
import { parseKey } from "../evidence/keys.js";
import { verifyPage } from "../evidence/pages.js";
import { ProvenEntry } from "../evidence/shapes.js";
import { Refusal, get } from "./api.js";
import { link } from "./link.js";
import { recall, rememberFailure, rememberTrusted } from "./memory.js";
import { counted, number, sentence } from "./words.js";

export const PAGE_SIZE = 50;

/**
 * @typedef {import("../evidence/pages.js").CheckedEntry & Outcome} Shown
 *
 * @typedef {object} Outcome
 * @property {boolean} isVerified
 * @property {?string} fault What is wrong with this very entry.
 * @property {object} proof The evidence, as a file that `tallystick verify` reads.
 *
 * @typedef {object} Page
 * @property {Shown[]} entries
 * @property {?string} cursor
 * @property {?object} checkpoint
 * @property {?string} obstacle Why it could not be checked.
 * @property {?object} failure Why it failed. The memory has that too, but can be cleared while the page is on screen.
 */

/** The key that the server names. It counts only on a first visit. */
let offeredKey = null;

/** The checkpoint that was remembered when the page opened. */
export let lastVisit = null;

/** The key of the first visit, against which pages are checked, and the one to which the log has been handed since. */
export let [key, signer] = [null, null];

/** @returns {Promise<Page>} */
export async function fetchPage({ q, group, cursor }, signal) {
  // Read before asking. An honest answer is then never older than this, whatever other tabs do meanwhile.
  const known = recall();
  const query = { q, group, cursor, limit: PAGE_SIZE, proof: true, since: known.checkpoint?.size };
  const naming = offeredKey ? null : get("", {}, signal);
  // A key that is named after the events are listed may be newer than their checkpoint, which would then fail.
  if (!known.key) await naming;
  const [answer, summary] = await Promise.all([get("events", query, signal), naming]);
  if (summary) [offeredKey, lastVisit] = [String(summary.key), known.checkpoint];

  const { evidence } = answer;
  const page = { cursor: answer.cursor, checkpoint: evidence?.checkpoint ?? null, obstacle: null, failure: null };
  try {
    key = await parseKey(known.key ?? offeredKey);
    const { entries } = await verifyPage(evidence, { key, since: known.checkpoint, group });
    const { history } = await openCheckpoints(evidence.checkpoint, null, key);
    signer = history.keyFor(evidence.checkpoint.size);
    if (!recall().failure) await advance(known.checkpoint, evidence.checkpoint);
    return { ...page, entries: entries.map((entry, place) => shown(evidence, evidence.entries[place], entry)) };
  } catch (error) {
    if (error instanceof Refusal) throw error;
    if (!(error instanceof VerificationError)) {
      return { ...page, obstacle: error.message, entries: wellFormed(evidence).map((entry) => shown(evidence, entry)) };
    }
    const [title, text] = await diagnose(error, evidence, known);
    page.failure = { title, text, time: Date.now() };
    if (!known.failure && !recall().failure) rememberFailure(page.failure);
    if (!known.key && !recall().key) rememberTrusted(key.line, null);
    return { ...page, entries: await Promise.all(wellFormed(evidence).map((entry) => alone(evidence, entry, group))) };
  }
}

/** The entries with these ids, of any kind. */
export function fetchByIds(ids, signal) {
  return fetchPage({ q: `id:${ids.join()}`, group: link.group }, signal);
}

/** Remember a checkpoint that extends `since`. If another answer has moved the memory on, the two must agree first. */
async function advance(since, checkpoint) {
  let agreed = since;
  for (let kept = recall().checkpoint; kept && kept.root !== agreed?.root; kept = recall().checkpoint) {
    await checkAgreement(...[kept, checkpoint].sort((left, right) => left.size - right.size));
    agreed = kept;
  }
  const kept = recall().checkpoint;
  rememberTrusted(key.line, kept?.size > checkpoint.size ? kept : checkpoint);
}

async function checkAgreement(smaller, larger) {
  let consistency = null;
  if (smaller.size < larger.size) {
    const { proof } = await get("consistency", { from: smaller.size, to: larger.size }).catch((error) => {
      if (error.code !== "not_found") throw error;
      throw new VerificationError(`the server signed for ${larger.size} entries, and now has fewer`);
    });
    consistency = { size: smaller.size, proof };
  }
  await verifyHead({ checkpoint: larger, consistency }, smaller);
}

function verifyHead({ checkpoint, consistency }, since) {
  return verifyPage({ checkpoint, consistency, entries: [], erasures: [] }, { key, since });
}

/** A failure's title and text. What is wrong with the whole log goes before what is wrong with one entry. */
async function diagnose(error, evidence, known) {
  if (await fails(verifyHead(evidence ?? {}, null))) {
    if (key.line === offeredKey) return ["the log's signature does not hold", sentence(error.message)];
    return ["the log's key has changed", "The log is no longer signed by the key that this browser saw before."];
  }
  if (await fails(verifyHead(evidence, known.checkpoint))) {
    const [before, now] = [counted(known.checkpoint.size, "entry", "entries"), evidence.checkpoint.size];
    return now < known.checkpoint.size
      ? ["the log was rolled back", `This browser has seen ${before} in it, and it now has only ${number(now)}.`]
      : ["history was rewritten", `The log no longer begins with the ${before} that this browser has seen.`];
  }
  return [error.index === null ? "the evidence does not hold" : "an entry was tampered with", sentence(error.message)];
}

/** On a page that failed, tell the entries at fault from the others. None of them counts as verified. */
async function alone(evidence, proven, group) {
  try {
    const { entries } = await verifyPage({ ...evidence, entries: [proven] }, { key, group });
    return { ...shown(evidence, proven, entries[0]), isVerified: false };
  } catch (error) {
    return { ...shown(evidence, proven), fault: error.index === proven.leaf.index ? error.reason : null };
  }
}

function shown({ checkpoint }, proven, checked = null) {
  return {
    ...(checked ?? { leaf: proven.leaf, values: textsOf(proven), erased: new Map(), dropped: null }),
    isVerified: checked !== null,
    fault: null,
    proof: { format: "tallystick/proof/1", checkpoint, ...proven },
  };
}

function wellFormed(evidence) {
  return (Array.isArray(evidence?.entries) ? evidence.entries : []).filter((entry) => {
    try {
      return ProvenEntry(entry);
    } catch {
      return false;
    }
  });
}

function fails(check) {
  return check.then(
    () => false,
    (error) => error instanceof VerificationError,
  );
}
