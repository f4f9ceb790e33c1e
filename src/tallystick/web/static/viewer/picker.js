// The list that opens under a filter's button, and offers the values that the group's events have. It is fetched each
// time and emptied when it closes, so that it keeps no value that is later erased.

import { param } from "./address.js";
import { get } from "./api.js";
import { byId, element, fill, say } from "./dom.js";
import { groupShown, setFilters } from "./filters.js";
import { idBeside } from "./values.js";
import { compare, line } from "./words.js";

const ATTRIBUTES = { actor: "actor.id", action: "action", type: "target.type", group: "group.id" };
const TYPING_MILLIS = 150;

const [picker, input, list, note] = ["picker", "picker-text", "picker-list", "picker-note"].map(byId);
const values = new WeakMap();
/** The button under which the list is open, or null. */
let opener = null;
let [running, loading, lastRoot] = [null, null, null];

export function setUpPicker() {
  for (const button of document.querySelectorAll("[data-picks]")) {
    button.onclick = () => (opener === button ? closePicker() : open(button));
  }
  input.oninput = () => load(TYPING_MILLIS);
  input.onkeydown = press;
  picker.onmousedown = (event) => event.target === input || event.preventDefault(); // The focus stays in the field.
  list.onclick = ({ target }) => choose(target.closest("li"));
  for (const type of ["pointerdown", "focusin"]) {
    addEventListener(type, ({ target }) => picker.contains(target) || opener?.contains(target) || closePicker());
  }
}

/** Fetch an open list again, if the log's root has changed. */
export function refreshPicker(root) {
  if (opener && root !== lastRoot) load(0, values.get(active()));
  lastRoot = root;
}

export function closePicker() {
  if (!opener) return;
  const [button, hadFocus] = [opener, picker.contains(document.activeElement)];
  running.abort();
  [opener, picker.hidden, input.value] = [null, true, ""];
  draw([]);
  button.setAttribute("aria-expanded", false);
  if (hadFocus) button.focus();
}

function open(button) {
  closePicker();
  opener = button;
  button.setAttribute("aria-expanded", true);
  button.after(picker);
  for (const part of [input, list]) part.setAttribute("aria-label", button.dataset.label);
  picker.hidden = false;
  input.focus();
  say(note, "Looking…");
  load(0, param(button.dataset.picks));
}

function load(delay, wanted) {
  running?.abort();
  const { signal } = (running = new AbortController());
  picker.setAttribute("aria-busy", true);
  loading = new Promise((resume) => setTimeout(resume, delay)).then(() => signal.aborted || offer(signal, wanted));
}

async function offer(signal, wanted) {
  const [filter, text] = [opener.dataset.picks, input.value.trim()];
  const query = { attribute: ATTRIBUTES[filter], text, group: filter === "group" ? null : groupShown() };
  const answer = await get("suggestions", query, signal).catch(() => null);
  if (signal.aborted) return;
  const found = (answer?.suggestions ?? []).sort((one, other) =>
    compare(one.name ?? one.value, other.name ?? other.value),
  );
  const options = found.map(({ value, name }) => option(value, line(name ?? value), idBeside(name, value)));
  const isPrefix = filter === "action" && text.endsWith("*");
  if (text && !found.some(({ value }) => value === text) && (isPrefix || !answer?.complete || found.length === 0)) {
    const how = isPrefix ? "All that start with “" : "Exactly “";
    options.push(
      option(text, element("span.muted", how), line(isPrefix ? text.slice(0, -1) : text), element("span.muted", "”")),
    );
  }
  const look = (nodes) => JSON.stringify([...nodes].map((node) => [values.get(node), node.textContent]));
  if (look(options) !== look(list.children)) draw(options); // An unchanged list keeps its place.
  const shown = [...list.children];
  activate(shown.find((one) => values.get(one) === (wanted || text)) ?? (text ? shown[0] : null));
  say(note, noteOn(answer, text));
  picker.setAttribute("aria-busy", false);
}

function noteOn(answer, text) {
  if (!answer) return "The list could not be loaded. You can still type an exact value.";
  if (!answer.complete) return `This list is not complete. Type ${text ? "more " : ""}to look further.`;
  if (answer.suggestions.length) return "";
  return text ? "Nothing has a word that starts like that." : "No event has one.";
}

function option(value, ...content) {
  const node = element("li", ...content);
  node.setAttribute("role", "option");
  values.set(node, value);
  return node;
}

function draw(options) {
  for (const [place, node] of options.entries()) node.id = `option-${place}`;
  fill(list, ...options).hidden = options.length === 0;
  input.setAttribute("aria-expanded", options.length > 0);
  input.removeAttribute("aria-activedescendant");
}

function active() {
  return list.querySelector("[aria-selected=true]");
}

function activate(node) {
  if (!node || node === active()) return;
  for (const other of list.children) other.setAttribute("aria-selected", other === node);
  input.setAttribute("aria-activedescendant", node.id);
  node.scrollIntoView({ block: "nearest" });
}

async function press(event) {
  if (event.isComposing || !["ArrowDown", "ArrowUp", "Enter", "Escape"].includes(event.key)) return;
  event.preventDefault();
  event.stopPropagation();
  if (event.key === "Escape") return closePicker();
  // The key is meant for the list of what has been typed, and a later request may take over from the running one.
  for (let awaited = null; awaited !== loading; ) await (awaited = loading);
  if (event.key === "Enter") choose(active());
  else if (event.key === "ArrowDown") activate(active()?.nextElementSibling ?? list.firstElementChild);
  else activate(active()?.previousElementSibling ?? list.lastElementChild);
}

function choose(node) {
  if (!node) return;
  const filter = opener.dataset.picks;
  closePicker();
  setFilters({ [filter]: values.get(node) });
}
