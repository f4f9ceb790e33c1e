// The view's state, which is kept in the query string: the filters, the page and the open event.

import { isEmbedded } from "./link.js";

const listeners = [];

export function param(name) {
  return new URLSearchParams(location.search).get(name) ?? "";
}

/** Return the cursors of the pages before this one, as far as they are known. */
export function trail() {
  return history.state?.trail ?? [];
}

export function onAddress(listener) {
  listeners.push(listener);
  addEventListener("popstate", listener);
}

/** Change some parameters. An empty one is removed. */
export function go(changes, newTrail = trail()) {
  const url = new URL(location.href);
  for (const [name, value] of Object.entries(changes)) {
    if (value) url.searchParams.set(name, value);
    else url.searchParams.delete(name);
  }
  // A frame's history entries would take over the Back button of the page around it.
  const method = isEmbedded || url.href === location.href ? "replaceState" : "pushState";
  history[method]({ ...history.state, trail: newTrail }, "", url);
  for (const listener of listeners) listener();
}
