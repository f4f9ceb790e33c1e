// The link that opened the page. Its token leaves the address at once, and is sent only in a header.

import { fromBase64 } from "../evidence/crypto.js";

const STORED = "tallystick:link";
const TOKEN = /^([\w-]+)\.[0-9a-f]{32}$/;

export const isEmbedded = window.parent !== window;

/** What the token claims, which the server checks: {token, log, role, group, expires}. Null if there is none. */
export let link = null;
/** Whether there was something in place of a token, such as half of one. */
export let isGarbled = false;

let asked = null;

/** Read the link. `onRenewed` is called when a later one, for the same view, has taken its place. */
export function openLink(onRenewed) {
  const token = location.hash.slice(1) || recall();
  keep(token);
  link = read(token);
  isGarbled = Boolean(token) && !link;

  const replace = (token) => {
    keep(token);
    const next = read(token);
    if (!link || ["log", "role", "group"].some((name) => link[name] !== next?.[name])) return location.reload();
    link = next;
    onRenewed();
  };
  addEventListener("hashchange", () => location.hash && replace(location.hash.slice(1)));
  // Only an origin that the server lists can be the parent: the browser enforces `frame-ancestors`.
  addEventListener("message", ({ source, data }) => {
    if (isEmbedded && source === window.parent && data?.type === "tallystick:link") {
      replace(String(data.url).split("#")[1] ?? "");
    }
  });
}

/** Ask the embedding page for a fresh link, once for each link. The message has no secret, so anybody may read it. */
export function askForLink() {
  if (isEmbedded && asked !== link.token) window.parent.postMessage({ type: "tallystick:link-needed" }, "*");
  asked = link.token;
}

function read(token) {
  try {
    const payload = TOKEN.exec(token)[1].replaceAll("-", "+").replaceAll("_", "/");
    const { log, role, group = null, expires } = JSON.parse(new TextDecoder().decode(fromBase64(payload)));
    const isWhole = typeof log === "string" && typeof (group ?? "") === "string" && new Date(expires).getTime() > 0;
    return isWhole ? { token, log, role, group, expires } : null;
  } catch {
    return null;
  }
}

/**
 * Take the token out of the address, and keep it for a reload. An embedded viewer keeps it only in its history entry,
 * because a tab's frames share session storage and may show different groups.
 */
function keep(token) {
  history.replaceState({ ...history.state, token }, "", location.pathname + location.search);
  try {
    if (!isEmbedded) sessionStorage.setItem(STORED, token);
  } catch {
    // The history entry is enough for a reload.
  }
}

function recall() {
  const own = history.state?.token ?? "";
  try {
    return (!isEmbedded && sessionStorage.getItem(STORED)) || own;
  } catch {
    return own;
  }
}
