// Numbers, messages and other people's text, as they are shown.

import { element } from "./dom.js";

// What is invisible or reorders its neighbours. The two joiners stay, since many scripts and emoji need them.
const HIDDEN = /((?:(?![\u200c\u200d])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\p{Surrogate}])+)/u;
const HIDDEN_IN_BLOCK = /((?:(?![\t\n\u200c\u200d])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\p{Surrogate}])+)/u;
const LINE = 200;
const MAX_MARKS = 200;

export function number(count) {
  return count.toLocaleString("en");
}

export function counted(count, noun, plural = `${noun}s`) {
  return `${number(count)} ${count === 1 ? noun : plural}`;
}

/** Somebody else's text on one line, cut short. */
export function line(text) {
  return marked("bdi", cut(text, LINE).split(HIDDEN));
}

/** The same, for where no element can stand. */
export function plain(text) {
  return line(text).textContent;
}

/** Somebody else's text in full, with its own line breaks. */
export function block(text) {
  return marked("bdi.verbatim", text.split(HIDDEN_IN_BLOCK));
}

export function cut(text, length) {
  return text.length <= length ? text : `${text.slice(0, length).replace(/\p{Surrogate}$/u, "")}…`;
}

/** An error's message, which starts in lower case and may quote anything, as a sentence. */
export function sentence(message) {
  const text = block(cut(message, 600)).textContent;
  return `${text.charAt(0).toUpperCase()}${text.slice(1)}${/[.?…]$/.test(text) ? "" : "."}`;
}

/** Every second piece is hidden characters. They become escapes, set off from text that only looks like one. */
function marked(selector, pieces) {
  const texts = pieces.map((piece, place) => (place % 2 ? piece.replace(/./gsu, escape) : piece));
  const first = texts.slice(0, MAX_MARKS).map((text, place) => (place % 2 ? element("span.escape", text) : text));
  return element(selector, ...first, texts.slice(MAX_MARKS).join(""));
}

function escape(character) {
  if ("\t\n\r".includes(character)) return JSON.stringify(character).slice(1, -1);
  const hex = character.codePointAt(0).toString(16);
  return hex.length > 4 ? `\\u{${hex}}` : `\\u${hex.padStart(4, "0")}`;
}
