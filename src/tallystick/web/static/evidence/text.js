// What counts as text and as white space, and how to show text that somebody else wrote.

// This is Python's white space, which differs from JavaScript's, because both verifiers must skip the same lines.
const SPACE = /[\t-\r\x1c-\x20\x85\xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]/;
// Many scripts and emoji need joiners and variation selectors, so those are not escaped after a non-ASCII character.
// After ASCII they can only disguise text, except in a keycap emoji.
const SHAPING = /[\u200c\u200d\p{Variation_Selector}]/u.source;
const NEEDED = `(?<=[^\\0-\\x7f])${SHAPING}|\\ufe0f\\u20e3`;
// These characters are invisible, or reorder their neighbours.
const UNSEEN = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\p{Surrogate}\p{Default_Ignorable_Code_Point}]/u.source;
const HIDDEN_IN_LINE = new RegExp(`((?:(?!${NEEDED})${UNSEEN})+)`, "u");
const HIDDEN_IN_BLOCK = new RegExp(`((?:(?![\\t\\n]|${NEEDED})${UNSEEN})+)`, "u");

/** Return `text` without white space at its ends. */
export function strip(text, space = SPACE) {
  let [start, end] = [0, text.length];
  while (start < end && space.test(text[start])) start++;
  while (start < end && space.test(text[end - 1])) end--;
  return text.slice(start, end);
}

export function hasSpace(text) {
  return SPACE.test(text);
}

/** Return whether this is a string with no lone surrogate, which TextEncoder would silently turn into U+FFFD. */
export function isText(value) {
  return typeof value === "string" && !/\p{Surrogate}/u.test(value);
}

/**
 * Split `text` so that every second piece has the escapes of characters that would be invisible or would reorder their
 * neighbours. Tabs and newlines are escaped only if `isOneLine` is set.
 * @returns {string[]} Still text, not markup: it belongs in `textContent`.
 */
export function printablePieces(text, { isOneLine = false } = {}) {
  const pieces = text.split(isOneLine ? HIDDEN_IN_LINE : HIDDEN_IN_BLOCK);
  return pieces.map((piece, place) => (place % 2 ? piece.replace(/./gsu, escape) : piece));
}

export function printable(text) {
  return printablePieces(text).join("");
}

function escape(character) {
  if ("\t\n\r".includes(character)) return JSON.stringify(character).slice(1, -1);
  const hex = character.codePointAt(0).toString(16);
  return hex.length > 4 ? `\\u{${hex}}` : `\\u${hex.padStart(4, "0")}`;
}
