// Matrix canonical JSON, and a reader that refuses whatever has no canonical form.
// JSON.parse will not do: it lets the last of two equal keys win, rounds numbers and admits lone surrogates.

import { Malformed, quoted } from "./errors.js";
import { isText } from "./text.js";

const MAX_DEPTH = 128;
const NUMBER = /(-?)(0|[1-9]\d*)(?:\.(\d+))?(?:[eE]([+-]?\d+))?/y;
const WORDS = [true, false, null];

/**
 * Read JSON text in any layout, or throw Malformed. Objects have no prototype, so `__proto__` is a key like any other.
 * A number such as 1.0 or 1e0 is read as the integer that it equals, unless `strict` is set, which refuses it.
 */
export function decode(text, { strict = false } = {}) {
  const parser = new Parser(text, strict);
  const value = parser.value(0);
  if (parser.peek() !== undefined) throw parser.error("more follows the value");
  return value;
}

/** Return the canonical text of a value, or throw Malformed. */
export function encode(value, depth = 0) {
  if (WORDS.includes(value) || Number.isSafeInteger(value) || isText(value)) return JSON.stringify(value);
  if (typeof value !== "object" || depth >= MAX_DEPTH) throw new Malformed("a value has no canonical form");
  if (Array.isArray(value)) return `[${value.map((member) => encode(member, depth + 1)).join()}]`;
  const keys = Object.keys(value).sort(byCodePoint);
  return `{${keys.map((key) => `${encode(key)}:${encode(value[key], depth + 1)}`).join()}}`;
}

/** Compare strings by code point. JavaScript's own order is by UTF-16 unit, which puts U+10000 before U+E000. */
function byCodePoint(left, right) {
  let place = 0;
  while (place < left.length && left[place] === right[place]) place++;
  return (left.codePointAt(place) ?? -1) - (right.codePointAt(place) ?? -1);
}

/** A recursive-descent parser of one JSON text. */
class Parser {
  #text;
  #strict;
  #place = 0;

  constructor(text, strict) {
    this.#text = text;
    this.#strict = strict;
  }

  value(depth) {
    const next = this.peek();
    if (next === '"') return this.#string();
    if (next !== "{" && next !== "[") return this.#scalar();
    if (depth >= MAX_DEPTH) throw this.error(`nested more than ${MAX_DEPTH} deep`);
    this.#place++;
    return next === "{" ? this.#object(depth + 1) : this.#array(depth + 1);
  }

  /** Skip white space, and return the next character without consuming it. */
  peek() {
    for (;;) {
      const next = this.#text[this.#place];
      if (next !== " " && next !== "\n" && next !== "\t" && next !== "\r") return next;
      this.#place++;
    }
  }

  error(reason) {
    return new Malformed(`${reason} at character ${this.#place + 1}`);
  }

  #take(character) {
    if (this.peek() !== character) return false;
    this.#place++;
    return true;
  }

  #expect(character) {
    if (!this.#take(character)) throw this.error(`expected ${character}`);
  }

  #object(depth) {
    const members = Object.create(null);
    if (this.#take("}")) return members;
    do {
      const key = this.#string();
      if (key in members) throw this.error(`the key ${quoted(key)} is given twice`);
      this.#expect(":");
      members[key] = this.value(depth);
    } while (this.#take(","));
    this.#expect("}");
    return members;
  }

  #array(depth) {
    const members = [];
    if (this.#take("]")) return members;
    do members.push(this.value(depth));
    while (this.#take(","));
    this.#expect("]");
    return members;
  }

  #string() {
    this.#expect('"');
    const text = this.#text;
    let end = this.#place;
    while (end < text.length && text[end] !== '"') end += text[end] === "\\" ? 2 : 1;
    let string;
    try {
      string = JSON.parse(text.slice(this.#place - 1, end + 1));
    } catch {
      throw this.error("a string is unfinished or holds a bad character");
    }
    if (!isText(string)) throw this.error("a string holds a lone surrogate");
    this.#place = end + 1;
    return string;
  }

  #scalar() {
    NUMBER.lastIndex = this.#place;
    const match = NUMBER.exec(this.#text);
    const value = match ? this.#integer(match) : WORDS.find((word) => this.#text.startsWith(`${word}`, this.#place));
    if (value === undefined) throw this.error("expected a JSON value");
    this.#place += (match?.[0] ?? `${value}`).length;
    return value;
  }

  #integer([written, , whole, fraction = "", exponent = ""]) {
    if (this.#strict && (fraction || exponent)) throw this.error(`${quoted(written)} is not written as an integer`);
    // The digits are tested as text, because a float would round 1.000000000000000005 to an integer.
    const afterPoint = (whole + fraction).slice(Math.max(0, whole.length + Number(exponent)));
    const value = Number(written);
    if (/[1-9]/.test(afterPoint) || !Number.isSafeInteger(value) || Math.abs(Number(exponent)) >= 1e18) {
      throw this.error(`${quoted(written)} is not an integer within 2^53 - 1`);
    }
    return value || 0; // This turns -0 into 0.
  }
}
