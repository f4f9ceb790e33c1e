// The statements that a log signs, as Matrix signed JSON. Each has a `type`, so that none can pass for another.

import { fromBase64, isSigned } from "./crypto.js";
import { VerificationError, failIfMalformed, quoted } from "./errors.js";
import { encode } from "./json.js";
import { Count, Digest, Millis, Text, isObject, oneOf, record } from "./shapes.js";

const MAX_SIGNATURES = 64;
const SIGNATURE = /^[A-Za-z0-9+/]{86}(==)?$/;

const TREE = { origin: Text, size: Count, root: Digest };
export const CHECKPOINT = { type: oneOf("tallystick/checkpoint/1"), ...TREE, time: Millis };
export const GROUP = { type: oneOf("tallystick/group/1"), ...TREE, group: Text, tenant: Count, count: Count };
export const HANDOVER = { type: oneOf("tallystick/handover/1"), ...TREE, old: Text, new: Text };

/** Return these members of a signed object if `key` signed it. `name` is what messages call it. */
export async function openStatement(signed, members, key, name) {
  if (signed.origin !== key.origin) {
    const log = typeof signed.origin === "string" ? `the log ${quoted(signed.origin)}` : "no named log";
    throw new VerificationError(`${name} is of ${log}, the key of ${quoted(key.origin)}`);
  }
  const { signatures, unsigned, ...content } = signed;
  const text = failIfMalformed(`${name} is malformed`, null, () => encode(content));
  const fault = await signatureFault(signed, text, key);
  if (fault) throw new VerificationError(`${name} was altered, or signed with another key: ${fault}`);
  return unverified(signed, members, name);
}

/** Return these members of a statement, checking their shape but not the signature. */
export function unverified(signed, members, name) {
  failIfMalformed(`${name} is malformed`, null, () => record(members, { open: true })(signed));
  return Object.fromEntries(Object.keys(members).map((member) => [member, signed[member]]));
}

/** Return what the statement gives as this key's signature, or undefined. The signature is not verified. */
export function signatureBy(signed, key) {
  return signed.signatures?.[key.origin]?.[`ed25519:${key.id}`];
}

/** Return what is wrong with this key's signature of `text`, or null if it verifies. */
async function signatureFault(signed, text, key) {
  const signature = signatureBy(signed, key);
  if (signature === undefined || !isObject(signed.signatures)) return `there is no signature by ed25519:${key.id}`;
  if (Object.keys(signed.signatures[key.origin]).length > MAX_SIGNATURES) return "it has too many signatures";
  if (typeof signature !== "string" || !SIGNATURE.test(signature)) return "the signature is not 64 bytes of base64";
  return (await isSigned(key.bytes, fromBase64(signature), text)) ? null : "the signature does not match the content";
}
