// C2SP signed notes: the text form of a checkpoint, which witnesses cosign.

import { fromBase64, isSigned, toHex } from "./crypto.js";
import { Malformed, VerificationError, quoted } from "./errors.js";
import { hasSpace, isText } from "./text.js";

export const MAX_NOTE_BYTES = 128 << 10;
const MAX_SIGNATURES = 100;
const MAX_CHECKPOINT_BYTES = 4 << 10;

const SIGNATURE_LINE = /^\u2014 ([^ +]+) ([^ ]+)$/;
const SIZE = /^(0|[1-9][0-9]{0,18})$/;

/**
 * The log had `size` entries with this `root` (hex). Unlike a checkpoint, a note does not say when.
 * A size beyond 2^53 is rounded, and is still larger than any checkpoint's.
 * @typedef {{origin: string, size: number, root: string}} TreeHead
 */

/** A signed note: its text and its signature lines. Parsing verifies no signature. */
export class Note {
  #signatures;

  /** @throws {Malformed} */
  constructor(note) {
    if (isLonger(note, MAX_NOTE_BYTES)) throw new Malformed(`the note has more than ${MAX_NOTE_BYTES} bytes`);
    if (/[\0-\t\v-\x1f]/.test(note) || !isText(note)) throw new Malformed("the note holds a control character");
    const blankLine = note.lastIndexOf("\n\n");
    if (blankLine < 0 || !note.endsWith("\n")) {
      throw new Malformed("the note does not end in a blank line and whole lines of signatures");
    }
    const lines = note.slice(blankLine + 2, -1).split("\n");
    if (lines.length > MAX_SIGNATURES) throw new Malformed(`the note has more than ${MAX_SIGNATURES} signatures`);
    this.text = note.slice(0, blankLine + 1);
    this.#signatures = lines.map(parseSignature);
  }

  /**
   * Parse the text as a checkpoint, without verifying it. Lines after the third are signed but ignored.
   * @returns {TreeHead}
   */
  head() {
    const lines = this.text.slice(0, -1).split("\n");
    if (lines.length < 3 || lines.includes("") || isLonger(this.text, MAX_CHECKPOINT_BYTES)) {
      throw new Malformed(`the note is not an origin, a size and a root in up to ${MAX_CHECKPOINT_BYTES} bytes`);
    }
    const [origin, size, root] = [lines[0], lines[1], toHex(decodeBase64(lines[2]))];
    if (!SIZE.test(size) || BigInt(size) >> 63n) throw new Malformed(`${quoted(size)} is not a size in plain decimal`);
    if (root.length !== 64) throw new Malformed(`${quoted(lines[2])} is not a hash of 32 bytes`);
    return { origin, size: Number(size), root };
  }

  /** Return what follows the key id in each signature line that names this key, without verifying it. */
  payloadsBy({ origin, id }) {
    return this.#signatures.filter((line) => line.name === origin && line.id === id).map(({ payload }) => payload);
  }
}

/**
 * Return the note's checkpoint if the key that the log had at that size signed it. `name` is for messages.
 * @returns {Promise<TreeHead>}
 */
export async function openNote(note, history, name) {
  const head = note.head();
  const key = history.keyFor(head.size);
  if (head.origin !== key.origin) {
    throw new VerificationError(`${name} is of the log ${quoted(head.origin)}, the key of ${quoted(key.origin)}`);
  }
  if (await isSignedBy(note, key, name)) return head;
  for (let place = history.keys.indexOf(key) - 1; place >= 0; place--) {
    if (!(await isSignedBy(note, history.keys[place], name))) continue;
    const { size } = history.handovers[place];
    throw new VerificationError(`${name} is signed by a key that was retired at ${size} entries`);
  }
  throw new VerificationError(
    `${name} covers ${head.size} entries, and is not signed by the key that this log has at that size`,
  );
}

/** Return whether any signature line names this key. Every line that does must verify, or this throws. */
async function isSignedBy(note, key, name) {
  const signatures = note.payloadsBy(key);
  for (const signature of signatures) {
    if (await isSigned(key.bytes, signature, note.text)) continue;
    throw new VerificationError(`${name} was altered: the log's signature does not match its text`);
  }
  return signatures.length > 0;
}

function parseSignature(line) {
  const [, name, encoded = ""] = SIGNATURE_LINE.exec(line) ?? [];
  const bytes = decodeBase64(encoded);
  if (bytes.length < 5 || hasSpace(name)) {
    throw new Malformed(`${quoted(line)} is not a signature line: an em dash, a name and base64`);
  }
  return { name, id: toHex(bytes.subarray(0, 4)), payload: bytes.subarray(4) };
}

function decodeBase64(text) {
  const isDecodable = text.length % 4 === 0 && /^[A-Za-z0-9+/]*={0,2}$/.test(text);
  if (isDecodable && btoa(atob(text)) === text) return fromBase64(text);
  throw new Malformed(`${quoted(text)} is not standard, padded base64`);
}

function isLonger(text, bytes) {
  return new TextEncoder().encode(text.slice(0, bytes + 1)).length > bytes;
}
