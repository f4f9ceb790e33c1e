// The browser's rollback guard. It stores a log's key, the largest checkpoint seen, and any failure, for all tabs.

import { link } from "./link.js";

// The parts are stored apart, so that a tab which writes a checkpoint cannot overwrite a failure that another found.
const PARTS = ["trusted", "failure"];

const unstored = new Map();

/** False once the browser has refused to store something. What it refused lasts only as long as the page. */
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
    // Storage is unavailable, so there is nothing to remove.
  }
}

/** Call `onFailure` when another tab stores a failure, and `onForgotten` when another tab starts afresh. */
export function watchMemory({ onFailure, onForgotten }) {
  let isForgotten = false; // Each part is removed with an event of its own.
  addEventListener("storage", ({ key, newValue }) => {
    if (isForgotten || !PARTS.map(nameOf).includes(key)) return;
    isForgotten = newValue === null;
    if (isForgotten) onForgotten();
    else if (key === nameOf("failure")) onFailure();
  });
}

// Storage is keyed by the log's name in the link. The origin in the log's key would not do, since a forger chooses it.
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
