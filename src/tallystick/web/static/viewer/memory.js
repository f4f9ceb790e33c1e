// What this browser remembers of a log: its key, its largest checkpoint, and any failure. All tabs share it.

import { link } from "./link.js";

// Stored apart, so that a tab which writes a checkpoint cannot overwrite the failure that another has just found.
const PARTS = ["trusted", "failure"];

const unstored = new Map();

/** False once the browser has refused to store something. From then on, the memory lasts only as long as the page. */
export let isLasting = true;

/** @returns {{key: ?string, checkpoint: ?object, failure: ?{title: string, text: string, time: number}}} */
export function recall() {
  const [trusted, failure] = PARTS.map(read);
  return { key: trusted?.key ?? null, checkpoint: trusted?.checkpoint ?? null, failure };
}

export function rememberTrusted(key, checkpoint) {
  write("trusted", { key, checkpoint });
}

export function rememberFailure(failure) {
  write("failure", failure);
}

export function forget() {
  unstored.clear();
  try {
    for (const part of PARTS) localStorage.removeItem(nameOf(part));
  } catch {
    // Then nothing was stored.
  }
}

/** Hear when another tab has found a failure, or has started afresh. */
export function watchMemory({ onFailure, onForgotten }) {
  let isForgotten = false; // Each part is removed with an event of its own.
  addEventListener("storage", ({ key, newValue }) => {
    if (isForgotten || !PARTS.map(nameOf).includes(key)) return;
    isForgotten = newValue === null;
    if (isForgotten) onForgotten();
    else if (key === nameOf("failure")) onFailure();
  });
}

// By the link's name for the log. The origin in the key would not do, since a forger chooses that.
function nameOf(part) {
  return `tallystick:${link.log}:${part}`;
}

function read(part) {
  try {
    return unstored.get(part) ?? JSON.parse(localStorage.getItem(nameOf(part)));
  } catch {
    return null;
  }
}

function write(part, value) {
  try {
    localStorage.setItem(nameOf(part), JSON.stringify(value));
    unstored.delete(part);
  } catch {
    unstored.set(part, value);
    isLasting = false;
  }
}
