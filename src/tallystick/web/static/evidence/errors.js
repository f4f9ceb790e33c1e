// The errors that decide a verdict. If a check returns, the verdict is "verified", and if it throws VerificationError,
// "failed". Any other error, usually CannotCheck, means "could not check", which says nothing about the evidence.

import { printable } from "./text.js";

/** The evidence is wrong. `index` is the entry at fault, or null where none can be named. */
export class VerificationError extends Error {
  /** @param {string} reason @param {?number} [index] */
  constructor(reason, index = null) {
    super(index === null ? reason : `entry ${index}: ${reason}`);
    this.name = "VerificationError";
    this.reason = reason;
    this.index = index;
  }
}

/** The input is not evidence or not a key, or this browser lacks what the check needs. The message says which. */
export class CannotCheck extends Error {
  name = "CannotCheck";
}

/** A value is not JSON, or not of the expected shape. The code that catches this decides the verdict. */
export class Malformed extends Error {
  name = "Malformed";
}

/** Return what `read` returns. If it throws Malformed, throw a VerificationError whose reason starts with `what`. */
export function failIfMalformed(what, index, read) {
  try {
    return read();
  } catch (error) {
    throw error instanceof Malformed ? new VerificationError(`${what}: ${error.message}`, index) : error;
  }
}

/** Quote untrusted text for a message: cut it short, and escape its invisible characters. */
export function quoted(text) {
  return `'${printable(text.length <= 80 ? text : `${text.slice(0, 76)}...`)}'`;
}
