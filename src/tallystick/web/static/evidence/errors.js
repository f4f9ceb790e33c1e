// A check ends in one of three ways. It returns: verified. It throws VerificationError: failed.
// It throws anything else, CannotCheck above all: could not check, which says nothing about the evidence.

import { printable } from "./text.js";

/** The evidence does not hold. `index` is the entry at fault, or null where none can be named. */
export class VerificationError extends Error {
  /** @param {string} reason @param {?number} [index] */
  constructor(reason, index = null) {
    super(index === null ? reason : `entry ${index}: ${reason}`);
    this.name = "VerificationError";
    this.reason = reason;
    this.index = index;
  }
}

/** The input is no evidence or no key, or this browser lacks what the check needs. The message says which. */
export class CannotCheck extends Error {
  name = "CannotCheck";
}

/** A value is not JSON, or not of the shape that is due. Its reader decides what that means for the verdict. */
export class Malformed extends Error {
  name = "Malformed";
}

/** Return what `read` returns. If it finds its input malformed, fail verification and say `what` that was. */
export function failIfMalformed(what, index, read) {
  try {
    return read();
  } catch (error) {
    throw error instanceof Malformed ? new VerificationError(`${what}: ${error.message}`, index) : error;
  }
}

/** Somebody else's text, made short and harmless enough to stand in a message. */
export function quoted(text) {
  return `'${printable(text.length <= 80 ? text : `${text.slice(0, 76)}...`)}'`;
}
