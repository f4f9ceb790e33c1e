// What counts as text and as white space, and how to show text that somebody else wrote.

// Python's white space, which is not JavaScript's: both verifiers must skip the same lines.
const SPACE = /[\t-\r\x1c-\x20\x85\xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]/;
// Control characters other than tab and newline, line separators, and the marks that turn the direction of text.
const UNSAFE = /[\0-\x08\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\p{Surrogate}]/gu;

/** `text` without white space at its ends. */
export function strip(text, space = SPACE) {
  let [start, end] = [0, text.length];
  while (start < end && space.test(text[start])) start++;
  while (start < end && space.test(text[end - 1])) end--;
  return text.slice(start, end);
}

export function hasSpace(text) {
  return SPACE.test(text);
}

/** Whether this is a string with no lone surrogate, which TextEncoder would silently turn into U+FFFD. */
export function isText(value) {
  return typeof value === "string" && !/\p{Surrogate}/u.test(value);
}

/**
 * Write as \uXXXX each character that would be invisible or would reorder its neighbours on screen.
 * @param {string} text
 * @returns {string} Still text, not markup: it belongs in `textContent`.
 */
export function printable(text) {
  return text.replace(UNSAFE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`);
}
