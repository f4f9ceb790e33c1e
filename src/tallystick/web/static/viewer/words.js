// Formatting of numbers, messages and untrusted text for display.

import { printable, printablePieces } from "../evidence/text.js";
import { element } from "./dom.js";

const LINE = 200;
const MAX_MARKS = 200;

/** Order two texts as a reader expects, with 9 before 10. */
export const { compare } = new Intl.Collator("en", { numeric: true });

export function number(count) {
  return count.toLocaleString("en");
}

export function counted(count, noun, plural = `${noun}s`) {
  return `${number(count)} ${count === 1 ? noun : plural}`;
}

/** Return an element with untrusted text on one line, cut short. */
export function line(text) {
  return marked("bdi", cut(text, LINE), { isOneLine: true });
}

/** Return what `line` shows as a string, for places that take no element. */
export function plain(text) {
  return line(text).textContent;
}

/** Return an element with untrusted text in full, with its own line breaks. */
export function block(text) {
  return marked("bdi.verbatim", text);
}

export function cut(text, length) {
  return text.length <= length ? text : `${text.slice(0, length).replace(/\p{Surrogate}$/u, "")}…`;
}

/** Turn an error's message, which starts in lower case and may quote anything, into a sentence. */
export function sentence(message) {
  const text = printable(cut(message, 600));
  return `${text.charAt(0).toUpperCase()}${text.slice(1)}${/[.?…]$/.test(text) ? "" : "."}`;
}

/** Return an element with untrusted text. Escapes are styled, to tell them from text that only looks like one. */
export function marked(selector, untrusted, options) {
  const pieces = printablePieces(untrusted, options);
  const first = pieces.slice(0, MAX_MARKS).map((text, place) => (place % 2 ? element("span.escape", text) : text));
  return element(selector, ...first, pieces.slice(MAX_MARKS).join(""));
}
