// The exact shapes of the format's JSON. A shape is a function that returns its value or throws Malformed.

import { Malformed, quoted } from "./errors.js";
import { isText } from "./text.js";

export const LATEST = Date.UTC(10000, 0, 1) - 1;
const MAX_WITNESSES = 32;

export function isObject(value) {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function shape(expected, test) {
  return (value, path = "$") => {
    if (!test(value, path)) throw new Malformed(`expected ${expected} at ${path}`);
    return value;
  };
}

function eachIs(values, member, path) {
  for (const value of values) member(value, `${path}[...]`);
  return true;
}

function hex(digits) {
  return shape(`${digits} hex digits`, (value) => isText(value) && value.length === digits && !/[^0-9a-f]/.test(value));
}

function upTo(limit) {
  return shape(`an integer from 0 to ${limit}`, (value) => Number.isInteger(value) && value >= 0 && value <= limit);
}

export const Anything = shape("a value", (value) => value !== undefined);
export const AnyObject = shape("an object", isObject);
export const Text = shape("text", isText);
export const Count = upTo(Number.MAX_SAFE_INTEGER);
export const Millis = upTo(LATEST);
export const Digest = hex(64);

export function oneOf(...choices) {
  return shape(choices.join(" or "), (value) => choices.includes(value));
}

export function orNull(inner) {
  return (value, path) => (value === null ? null : inner(value, path));
}

export function listOf(member) {
  return shape("a list", (value, path) => Array.isArray(value) && eachIs(value, member, path));
}

export function pairOf(member) {
  return shape("a pair", (value, path) => Array.isArray(value) && value.length === 2 && eachIs(value, member, path));
}

/** Return the shape of an object with these members. Unless `open`, it refuses others, which nothing vouches for. */
export function record(members, { open = false } = {}) {
  const expected = Object.entries(members);
  return (value, path = "$") => {
    AnyObject(value, path);
    for (const name of open ? [] : Object.keys(value)) {
      if (!Object.hasOwn(members, name)) throw new Malformed(`unknown field ${quoted(name)} at ${path}`);
    }
    for (const [name, member] of expected) member(value[name], `${path}.${name}`);
    return value;
  };
}

const Leaf = record({
  v: oneOf(1),
  index: Count,
  id: hex(32),
  kind: oneOf("event", "erasure", "key"),
  received: Millis,
  tenant: Count,
  seq: Count,
  item: Digest,
});
const SaltedText = pairOf(Text);
const Value = (value, path) => (Array.isArray(value) ? SaltedText : Text)(value, path);
const Values = shape(
  "an object",
  (value, path) =>
    isObject(value) && eachIs(Object.keys(value), Text, path) && eachIs(Object.values(value), Value, path),
);
const Consistency = orNull(record({ size: Count, proof: listOf(Digest) }));
const Cosigned = record({ note: Text, proof: listOf(Digest) });

/** A file's cosigned checkpoints, which may be absent. */
export const Witnessed = shape(
  `a list of up to ${MAX_WITNESSES}`,
  (value = [], path) => Array.isArray(value) && value.length <= MAX_WITNESSES && eachIs(value, Cosigned, path),
);
/** A consistency proof, which may be null or absent. */
export const OptionalConsistency = (value, path) => Consistency(value ?? null, path);
export const PROVEN_MEMBERS = { leaf: Leaf, values: orNull(Values), proof: listOf(Digest) };
export const Entry = record({ leaf: Leaf, values: orNull(Values) });
export const ProvenEntry = record(PROVEN_MEMBERS);
