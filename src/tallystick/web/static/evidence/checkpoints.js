// Verification of checkpoints: which of a log's keys may sign which tree, for somebody who trusts any one of them.
// Files and pages both go through `openCheckpoints`, so only this module decides which of the log's keys are trusted.

import { textOf } from "./entries.js";
import { CannotCheck, VerificationError, failIfMalformed } from "./errors.js";
import { encode } from "./json.js";
import { parseKey } from "./keys.js";
import { isObject } from "./shapes.js";
import { CHECKPOINT, HANDOVER, openStatement, signatureBy, unverified } from "./statements.js";

const MAX_HANDOVERS = 1000;

/**
 * The log had `size` entries, with this Merkle `root` (hex), at `time` (Unix milliseconds).
 * @typedef {{type: string, origin: string, size: number, root: string, time: number}} Checkpoint
 */

/** Return the signed checkpoint in what the caller kept: the checkpoint itself, an export's header or a proof. */
export function keptCheckpoint(kept) {
  const signed = isObject(kept) && "format" in kept ? kept.checkpoint : kept;
  if (isObject(signed) && "signatures" in signed) return signed;
  throw new CannotCheck("the earlier checkpoint is not a signed checkpoint, as `tallystick checkpoint` prints");
}

/**
 * Verify the signatures of a checkpoint and, if given, of an earlier one. The handovers that they carry must agree, and
 * the longer list applies to both. If `key` is not in that list, `key` itself must have signed both.
 * @param {object} signed
 * @param {?object} signedEarlier From `keptCheckpoint`.
 * @param {import("./keys.js").PublicKey} key Any one of the log's keys.
 * @returns {Promise<{checkpoint: Checkpoint, earlier: ?Checkpoint, history: KeyHistory}>}
 * @throws {VerificationError} Unless each is signed by the key that was due.
 */
export async function openCheckpoints(signed, signedEarlier, key) {
  const carried = [await historyIn(signed), await historyIn(signedEarlier)];
  const [shorter, longer] = carried.sort((left, right) => left.keys.length - right.keys.length);
  if (shorter.handovers.some((handover, place) => encode(handover) !== encode(longer.handovers[place]))) {
    throw new VerificationError("the log's key was handed over in two different ways: one of them is forged");
  }
  const history = longer.has(key) ? longer : new KeyHistory([key]);
  const earlier = signedEarlier && (await history.open(signedEarlier, "the earlier checkpoint"));
  return { checkpoint: await history.open(signed, "the checkpoint"), earlier, history };
}

/** A log's keys, oldest first. `handovers[i]` retires `keys[i]`, which may sign trees up to that handover's size. */
class KeyHistory {
  handovers = [];
  texts = new Map(); // Size -> the signed handover, as canonical JSON.

  constructor(keys) {
    this.keys = keys;
  }

  has(key) {
    return this.keys.some(({ line }) => line === key.line);
  }

  /** Return the key that must sign a tree of this size. If no handover is that large, -1 selects the last key. */
  keyFor(size) {
    return this.keys.at(this.handovers.findIndex((handover) => handover.size >= size));
  }

  /** Verify a checkpoint with the key that is due at its size. If a retired key signed instead, the error says so. */
  open(signed, name) {
    const key = this.keyFor(Number.isInteger(signed.size) ? signed.size : Infinity);
    const signer = this.keys.findIndex((each) => signatureBy(signed, each) !== undefined);
    if (signatureBy(signed, key) === undefined && signer >= 0 && signer < this.keys.indexOf(key)) {
      throw new VerificationError(
        `${name} is signed by a key that was retired at ${this.handovers[signer].size} entries`,
      );
    }
    return openStatement(signed, CHECKPOINT, key, name);
  }

  /** Check that a full export's entry records a handover exactly if there was one. `tree` has the entries before. */
  async checkEntry(entry, tree) {
    const { index, kind } = entry.leaf;
    const key = textOf(entry, "key");
    // A key of another origin dates from before the log was renamed, so its entry is no handover of this history.
    const handsOver = kind === "key" && (key === undefined || key.split("+", 1)[0] === this.keys[0].origin);
    if (!this.texts.has(index)) {
      if (!handsOver) return;
      throw new VerificationError("it retires a key, but the checkpoint passes over that handover", index);
    }
    if (!handsOver) throw new VerificationError("the key was handed over here, but the entry does not say so", index);
    const due = this.handovers.find(({ size }) => size === index);
    if (key !== due.new || textOf(entry, "handover") !== this.texts.get(index) || (await tree.root()) !== due.root) {
      throw new VerificationError("it is not the handover that the checkpoint carries", index);
    }
  }
}

/**
 * Check that both keys signed each handover of a checkpoint and that each follows from the one before, and return the
 * history. Anybody can make such a chain from keys of their own. It is the log's only if a trusted key is in it.
 */
async function historyIn(checkpoint) {
  const { handovers = [] } = isObject(checkpoint?.unsigned) ? checkpoint.unsigned : {};
  if (!Array.isArray(handovers) || handovers.length > MAX_HANDOVERS) {
    throw new VerificationError(`a checkpoint's handovers are not a list of up to ${MAX_HANDOVERS}`);
  }
  const history = new KeyHistory([]);
  for (const [place, signed] of handovers.entries()) {
    const name = `the key's handover ${place + 1}`;
    const handover = unverified(signed, HANDOVER, name);
    const [oldKey, newKey] = [await keyIn(handover.old, name), await keyIn(handover.new, name)];
    for (const signer of [oldKey, newKey]) await openStatement(signed, HANDOVER, signer, name);
    if (place === 0) history.keys.push(oldKey);
    const rises = place === 0 || handover.size > history.handovers.at(-1).size;
    if (oldKey.line !== history.keys.at(-1).line || history.has(newKey) || !rises) {
      throw new VerificationError(`${name} does not follow from those before it`);
    }
    const text = failIfMalformed(`${name} is malformed`, null, () => encode(signed));
    history.keys.push(newKey);
    history.handovers.push(handover);
    history.texts.set(handover.size, text);
  }
  // Without this check, whoever has a retired key could sign a false tree of a size that the key once covered, attach
  // the real handovers, and have the tree accepted by somebody who trusts only a later key.
  if (Number.isInteger(checkpoint?.size) && checkpoint.size <= history.handovers.at(-1)?.size) {
    throw new VerificationError("the checkpoint carries a handover that is later than itself");
  }
  return history;
}

async function keyIn(line, name) {
  try {
    return await parseKey(line);
  } catch (error) {
    throw error instanceof CannotCheck ? new VerificationError(`${name} is malformed: ${error.message}`) : error;
  }
}
