// What the log signs. Every signature is checked in `open`, so only this module decides whose word counts.

import { fromBase64, isSigned } from "./crypto.js";
import { CannotCheck, VerificationError, failIfMalformed, quoted } from "./errors.js";
import { encode } from "./json.js";
import { Count, Digest, Millis, Text, isObject, oneOf, record } from "./shapes.js";

const MAX_SIGNATURES = 64;
const SIGNATURE = /^[A-Za-z0-9+/]{86}(==)?$/;

const TREE = { origin: Text, size: Count, root: Digest };
const CHECKPOINT = { type: oneOf("tallystick/checkpoint/1"), ...TREE, time: Millis };
const GROUP = { type: oneOf("tallystick/group/1"), ...TREE, group: Text, tenant: Count, count: Count };

/**
 * The log had `size` entries, with this Merkle `root` (hex), at `time` (Unix milliseconds).
 * @typedef {{type: string, origin: string, size: number, root: string, time: number}} Checkpoint
 */

/**
 * @param {object} signed A signed checkpoint.
 * @param {import("./keys.js").PublicKey} key
 * @param {string} [name] What messages call it.
 * @returns {Promise<Checkpoint>} Without its signatures.
 * @throws {VerificationError} Unless `key` signed it.
 */
export function openCheckpoint(signed, key, name = "the checkpoint") {
  return open(signed, CHECKPOINT, key, name);
}

/** Open a checkpoint that the caller kept, alone or as part of an export's header or a proof. */
export function openEarlier(kept, key) {
  const signed = isObject(kept) && "format" in kept ? kept.checkpoint : kept;
  if (!isObject(signed) || !("signatures" in signed)) {
    throw new CannotCheck("the earlier checkpoint is not a signed checkpoint, as `tallystick checkpoint` prints");
  }
  return openCheckpoint(signed, key, "the earlier checkpoint");
}

export function openGroupStatement(signed, key) {
  return open(signed, GROUP, key, "the group's statement");
}

async function open(signed, members, key, name) {
  if (!isObject(signed)) throw new VerificationError(`${name} is missing`);
  if (signed.origin !== key.origin) {
    const log = typeof signed.origin === "string" ? `the log ${quoted(signed.origin)}` : "no named log";
    throw new VerificationError(`${name} is of ${log}, the key of ${quoted(key.origin)}`);
  }
  const { signatures, unsigned, ...content } = signed;
  const text = failIfMalformed(`${name} is malformed`, null, () => encode(content));
  const fault = await signatureFault(signatures, text, key);
  if (fault) throw new VerificationError(`${name} was altered, or signed with another key: ${fault}`);
  failIfMalformed(`${name} is malformed`, null, () => record(members, { open: true })(content));
  return Object.fromEntries(Object.keys(members).map((member) => [member, content[member]]));
}

async function signatureFault(signatures, text, key) {
  const own = isObject(signatures) && Object.hasOwn(signatures, key.origin) ? signatures[key.origin] : null;
  const keyId = `ed25519:${key.id}`;
  if (!isObject(own) || !(keyId in own)) return `there is no signature by ${keyId}`;
  if (Object.keys(own).length > MAX_SIGNATURES) return `it has more than ${MAX_SIGNATURES} signatures`;
  const signature = own[keyId];
  if (typeof signature !== "string" || !SIGNATURE.test(signature)) return "the signature is not 64 bytes of base64";
  return (await isSigned(key.bytes, fromBase64(signature), text)) ? null : "the signature does not match the content";
}
