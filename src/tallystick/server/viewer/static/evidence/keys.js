// A log's public key, in the one-line form of C2SP signed notes.

import { fromBase64, sha256 } from "./crypto.js";
import { CannotCheck, quoted } from "./errors.js";
import { strip } from "./text.js";

const KEY_LINE = /^([^+]+)\+([0-9a-f]{8})\+(A[Q-Za-f][A-Za-z0-9+/]{42})$/;
const ORIGIN = /^[^\p{C}\p{Z}]{1,255}$/u;

/**
 * @typedef {object} PublicKey
 * @property {string} line `ORIGIN+KEYID+BASE64`, as `tallystick key show` prints it.
 * @property {string} origin The log's name.
 * @property {string} id KEYID, 8 hex digits: too short to tell a forged key from the real one.
 * @property {string} fingerprint For display: 32 digits of the hash that begins with `id`, in groups of four.
 * @property {Uint8Array} bytes The Ed25519 key.
 */

/**
 * @param {string} text `ORIGIN+KEYID+BASE64`.
 * @returns {Promise<PublicKey>}
 * @throws {CannotCheck} If it is no public key, or the page has no WebCrypto.
 */
export async function parseKey(text) {
  if (text.includes("PRIVATE+KEY+")) {
    throw new CannotCheck("that is a private key; `tallystick key show` prints the public one");
  }
  const [line, origin, id, encoded] = KEY_LINE.exec(strip(text)) ?? [];
  if (!line)
    throw new CannotCheck("that is not a public key: expected one line, ORIGIN+KEYID+BASE64, of an Ed25519 key");
  if (!ORIGIN.test(origin)) {
    throw new CannotCheck(`the key's origin ${quoted(origin)} must be 1 to 255 printable characters with no space`);
  }
  const typed = fromBase64(encoded);
  const digest = await sha256(Uint8Array.of(...new TextEncoder().encode(`${origin}\n`), ...typed));
  if (!digest.startsWith(id)) {
    throw new CannotCheck("the public key is mistyped: its id does not match its origin and bytes");
  }
  return { line, origin, id, fingerprint: digest.slice(0, 32).match(/.{4}/g).join(" "), bytes: typed.slice(1) };
}
