// The public keys of logs and witnesses, in the one-line form of C2SP signed notes.

import { fromBase64, sha256 } from "./crypto.js";
import { CannotCheck, quoted } from "./errors.js";
import { strip } from "./text.js";

const KEY_LINE = /^([^+]+)\+([0-9a-f]{8})\+([A-Za-z0-9+/]{44})$/;
const ORIGIN = /^[^\p{C}\p{Z}]{1,255}$/u;

const OF_A_LOG = { type: 1, noun: "public key", name: "ORIGIN", command: "key show" };
const OF_A_WITNESS = { type: 4, noun: "witness's key", name: "NAME", command: "witness key" };

/**
 * @typedef {object} PublicKey
 * @property {string} line `ORIGIN+KEYID+BASE64`, as `tallystick key show` prints it.
 * @property {string} origin The log's name, or the witness's.
 * @property {string} id KEYID, 8 hex digits: too short to tell a forged key from the real one.
 * @property {string} fingerprint For display: 32 digits of the hash that begins with `id`, in groups of four.
 * @property {Uint8Array} bytes The Ed25519 key.
 */

/**
 * Parse a log's public key.
 * @param {string} text `ORIGIN+KEYID+BASE64`.
 * @returns {Promise<PublicKey>}
 * @throws {CannotCheck} If it is not a public key, or the page has no WebCrypto.
 */
export function parseKey(text) {
  return parse(text, OF_A_LOG);
}

/**
 * Parse a witness's public key. Many witnesses publish theirs with the type of a plain Ed25519 key, as a log does. They
 * still cosign under the id that the witness's type gives, so that is the form which the result has.
 */
export function parseWitnessKey(text) {
  return parse(text, OF_A_WITNESS);
}

async function parse(text, { type, noun, name, command }) {
  if (text.includes("PRIVATE+KEY+")) {
    throw new CannotCheck(`that is a private key; \`tallystick ${command}\` prints the public one`);
  }
  const [given, origin, givenId, encoded] = KEY_LINE.exec(strip(text)) ?? [];
  if (!given) {
    throw new CannotCheck(`that is not a ${noun}: expected one line, ${name}+KEYID+BASE64, of an Ed25519 key`);
  }
  if (!ORIGIN.test(origin)) {
    throw new CannotCheck(`the name ${quoted(origin)} in the ${noun} must be 1 to 255 printable characters, no space`);
  }
  const typed = fromBase64(encoded);
  if (typed[0] !== type && typed[0] !== OF_A_LOG.type) {
    throw new CannotCheck(`the ${noun} has type ${typed[0]}, where a log's key has 1 and a witness's has 4`);
  }
  const hash = () => sha256(Uint8Array.of(...new TextEncoder().encode(`${origin}\n`), ...typed));
  if (!(await hash()).startsWith(givenId)) {
    throw new CannotCheck(`the ${noun} is mistyped: its id does not match its name and bytes`);
  }
  typed[0] = type;
  const digest = await hash();
  const id = digest.slice(0, 8);
  const line = `${origin}+${id}+${btoa(String.fromCharCode(...typed))}`;
  return { line, origin, id, fingerprint: digest.slice(0, 32).match(/.{4}/g).join(" "), bytes: typed.slice(1) };
}
