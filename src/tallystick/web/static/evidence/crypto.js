// SHA-256 and Ed25519, both from WebCrypto. Digests are passed around as lower-case hex.

import { CannotCheck } from "./errors.js";

const UTF8 = new TextEncoder();
const HEX = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, "0"));
const REMEMBERED = 1024;

const FIELD = 2n ** 255n - 19n;
const GROUP_ORDER = 2n ** 252n + 27742317777372353535851937790883648493n;
const ORDER_8_Y = 2707385501144840649318225287225658788936804267575313519463743609750303402022n;
const SMALL_ORDER_Y = new Set([0n, 1n, FIELD - 1n, ORDER_8_Y, FIELD - ORDER_8_Y]);

export function toHex(bytes) {
  let hex = "";
  for (const byte of bytes) hex += HEX[byte];
  return hex;
}

/** Decode hex digits. The caller must have checked that they are hex. */
export function fromHex(hex) {
  const digit = (place) => (hex.charCodeAt(place) & 15) + 9 * (hex.charCodeAt(place) >> 6);
  const bytes = new Uint8Array(hex.length / 2);
  for (let place = 0; place < bytes.length; place++) bytes[place] = 16 * digit(2 * place) + digit(2 * place + 1);
  return bytes;
}

export function fromBase64(text) {
  return Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
}

/** Return the hex digest of bytes, or of a text's UTF-8. */
export async function sha256(data) {
  return toHex(new Uint8Array(await subtle().digest("SHA-256", typeof data === "string" ? UTF8.encode(data) : data)));
}

/** Wrap a hash function of one string in a bounded cache, because each call to WebCrypto is costly. */
export function remembering(hash) {
  const results = new Map();
  return (input) => {
    if (input.length > REMEMBERED) return hash(input);
    if (!results.has(input)) {
      if (results.size >= REMEMBERED) results.clear();
      results.set(input, hash(input));
    }
    return results.get(input);
  };
}

/**
 * Return whether the key signed the text. Browsers differ on degenerate keys and signatures, so this first refuses
 * those that libsodium refuses. With a key of small order, for example, anybody can sign anything.
 * @param {Uint8Array} publicBytes @param {Uint8Array} signature @param {string} text
 */
export async function isSigned(publicBytes, signature, text) {
  let key;
  try {
    key = await subtle().importKey("raw", publicBytes, "Ed25519", false, ["verify"]);
  } catch (error) {
    if (error.name === "DataError") return false;
    if (error.name !== "NotSupportedError") throw error;
    throw new CannotCheck("this browser cannot check Ed25519 signatures; use a newer one, or `tallystick verify`");
  }
  if (signature.length !== 64 || isDegenerate(publicBytes) || isDegenerate(signature.subarray(0, 32))) return false;
  if (littleEndian(signature.subarray(32)) >= GROUP_ORDER) return false;
  return subtle().verify("Ed25519", key, signature, UTF8.encode(text));
}

/** Return whether an encoded point has small order, or a y coordinate that is not reduced. */
function isDegenerate(point) {
  const y = BigInt.asUintN(255, littleEndian(point));
  return y >= FIELD || SMALL_ORDER_Y.has(y);
}

function littleEndian(bytes) {
  return BigInt(`0x${toHex([...bytes].reverse())}`);
}

function subtle() {
  if (globalThis.crypto?.subtle) return crypto.subtle;
  throw new CannotCheck("this page has no WebCrypto, which browsers offer only over HTTPS, on localhost and from disk");
}
