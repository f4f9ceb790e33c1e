// The notices that stand in place of the events when there are none to show.

import { button, byId, element, fill, icon } from "./dom.js";
import { clearFilters, isFiltered } from "./filters.js";
import { isEmbedded } from "./link.js";
import { sentence } from "./words.js";

const AGAIN = isEmbedded ? "Reload this page to carry on." : "Open the audit log again from where you got the link.";
const CLOSED = {
  expired: ["clock", "This link has expired", `Links to an audit log work for a limited time. ${AGAIN}`],
  revoked: ["lock", "This link was revoked", "It no longer opens the audit log. Ask for a new one."],
  missing: ["lock", "A link is needed", "This address alone gives no access. Open the link that you were given."],
  invalid: ["lock", "This link is not valid", "It may have been cut short when it was copied. Ask for a new one."],
};

/** Replace the page with a notice of why its link does not work. If `reason` is null, show the page again. */
export function showClosed(reason) {
  byId("closed").hidden = !reason;
  byId("app").hidden = byId("actions").hidden = Boolean(reason);
  if (!reason) return;
  fill(byId("closed"), ...notice(...(CLOSED[reason] ?? CLOSED.invalid)));
  for (const dialog of document.querySelectorAll("dialog[open]")) dialog.close();
}

export function showEmpty() {
  if (!isFiltered()) return show("list", "No events yet", "They will appear here as they are recorded.");
  showForSearch("No events match", "Try other words, fewer filters or a longer time range.");
}

export function showProblem(error, retry) {
  const again = button("button", retry, "Try again");
  if (error.code === "offline") {
    show("unchecked", "The server cannot be reached", "Check your connection. This page keeps trying.", again);
  } else if (isAboutTheSearch(error)) {
    const title = error.code === "too_slow" ? "That search took too long" : "That search was not understood";
    showForSearch(title, sentence(error.message));
  } else {
    show("unchecked", "The events could not be loaded", sentence(error.message), again);
  }
}

/** Return whether the search itself was refused, so that asking again would get the same answer. */
export function isAboutTheSearch({ status }) {
  return [400, 414, 422, 431].includes(status);
}

export function hideNotice() {
  byId("notice").hidden = true;
  byId("events").hidden = byId("histogram").hidden = false;
}

function showForSearch(title, text) {
  show("search", title, text, button("button", clearFilters, "Clear search and filters"));
}

function show(...parts) {
  const [node, content] = [byId("notice"), notice(...parts)];
  if (node.hidden || node.textContent !== content.map((part) => part?.textContent).join("")) fill(node, ...content);
  node.hidden = false;
  byId("events").hidden = byId("histogram").hidden = true;
}

function notice(picture, title, text, action) {
  return [icon(picture), element("h2", title), element("p.muted", text), action];
}
