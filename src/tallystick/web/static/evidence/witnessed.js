// Verification of the cosigned checkpoints that a file carries, against the witnesses that the caller trusts.

import { isSigned, toHex } from "./crypto.js";
import { CannotCheck, VerificationError, failIfMalformed, quoted } from "./errors.js";
import { isExtension } from "./merkle.js";
import { Note, openNote } from "./notes.js";
import { LATEST } from "./shapes.js";

const MALFORMED = "a cosigned checkpoint is malformed";

/**
 * The witness with this `key` cosigned the log's first `size` entries at `time` (Unix milliseconds). `entries` is how
 * many of the verified entries are among them.
 * @typedef {{key: string, size: number, time: number, entries: number}} Coverage
 */

/**
 * Check the cosignature of each witness in `keys`, and return what each covers. A wrong cosignature is tampering, and
 * throws VerificationError. One that is absent, or too early to cover any of the entries, shows nothing either way and
 * throws CannotCheck.
 * @param {{note: string, proof: string[]}[]} carried
 * @param {import("./keys.js").PublicKey[]} keys From `parseWitnessKey`.
 * @param {object} opened From `openCheckpoints`.
 * @param {(size: number) => number} entriesBelow How many of the verified entries are in the tree of that size.
 * @returns {Promise<?Coverage[]>} Null if no witness is required.
 */
export async function verifyWitnessed(carried, keys, opened, entriesBelow) {
  if (keys.length === 0) return null;
  const notes = failIfMalformed(MALFORMED, null, () => carried.map((one) => ({ ...one, note: new Note(one.note) })));
  const found = new Map();
  for (const key of keys) found.set(key.line, [key, await cosignedBy(key, notes, opened)]);
  return [...found.values()].map(([key, cosigned]) => {
    if (opened.history.keys.some(({ bytes }) => toHex(bytes) === toHex(key.bytes))) {
      throw new CannotCheck("that is the log's own key, where a witness's is needed; get that from the witness");
    }
    const entries = cosigned && entriesBelow(cosigned.size);
    if (cosigned && (entries > 0 || entriesBelow(Infinity) === 0)) return { key: key.line, ...cosigned, entries };
    throw new CannotCheck(
      `the witness ${quoted(`${key.origin}+${key.id}`)} has cosigned none of these entries, as far as this shows; ` +
        "check its key, or ask again once the log has reached that witness",
    );
  });
}

/** Verify the one note that this witness cosigned and return its size and time, or return null if there is none. */
async function cosignedBy(key, notes, { checkpoint, history }) {
  const name = `the checkpoint that ${quoted(key.origin)} cosigned`;
  const own = notes.filter(({ note }) => note.payloadsBy(key).length > 0);
  if (own.length === 0) return null;
  if (own.length > 1) {
    throw new VerificationError(`the file has more than one checkpoint that ${quoted(key.origin)} cosigned`);
  }
  const [{ note, proof }] = own;
  const [time] = await Promise.all(note.payloadsBy(key).map((payload) => openCosignature(payload, note, key)));
  failIfMalformed(MALFORMED, null, () => note.head());
  const head = await openNote(note, history, name);
  if (head.size > checkpoint.size) {
    const reason = `it is missing: ${name} covers ${head.size} entries, so the log was rolled back`;
    throw new VerificationError(reason, checkpoint.size);
  }
  if (!(await isExtension(head, checkpoint, proof))) {
    throw new VerificationError(
      `the first ${head.size} entries are not shown to be those of ${name}: ` +
        "history was rewritten, or the link between the two was altered",
    );
  }
  return { size: head.size, time };
}

/** Verify a cosignature, and return when the witness signed, in Unix milliseconds. */
async function openCosignature(payload, note, key) {
  const name = `the cosignature of ${quoted(key.origin)}`;
  const seconds = BigInt(`0x${toHex(payload.subarray(0, 8))}`);
  if (!(await isSigned(key.bytes, payload.subarray(8), `cosignature/v1\ntime ${seconds}\n${note.text}`))) {
    throw new VerificationError(`${name} does not match its checkpoint`);
  }
  const time = Number(seconds) * 1000;
  if (time === 0 || time > LATEST) throw new VerificationError(`${name} has no possible time`);
  return time;
}
