// The erase dialog. Only the very request that was previewed can be confirmed.

import { post } from "./api.js";
import { fetchByIds } from "./checking.js";
import { byId, callout, element, fill, say } from "./dom.js";
import { groupShown } from "./filters.js";
import { clock, timeOf } from "./times.js";
import { headline, party } from "./values.js";
import { drawVerdict } from "./verdict.js";
import { counted, line, number, plain, sentence } from "./words.js";

const SUBJECTS = { actor: "Actor id", target: "Target id", containing: "Text", event: "Event id", before: "Day (UTC)" };
const LISTED = 10;

const [dialog, form, report] = ["erase", "erase-form", "erase-report"].map(byId);
const { by, subject, group, reason, skip } = form.elements;
let [previewed, suggested, isBusy] = [null, {}, false];

/** `onErased` is called once the log may have changed. */
export function setUpEraser(onErased) {
  byId("open-erase").onclick = () => openEraser("actor", null);
  by.onchange = askForSubject;
  form.oninput = () => show("asking");
  form.onsubmit = (event) => {
    event.preventDefault();
    if (!isBusy) run("Looking for what would be erased…", preview);
  };
  // The second half of a double click is ignored, because it was meant for the Preview button.
  byId("erase-confirm").onclick = ({ detail: clicks }) => clicks < 2 && run("Erasing…", erase).then(onErased);
  dialog.oncancel = (event) => isBusy && event.preventDefault();
  dialog.onclose = () => isBusy || dialog.open || reset();
}

export function openEraser(kind, entry) {
  if (!isBusy) {
    reset();
    suggested = { actor: entry?.values.get("actor.id"), target: entry?.values.get("target.id"), event: entry?.leaf.id };
    [by.value, group.value] = [kind, groupShown() ?? ""];
    askForSubject();
  }
  dialog.showModal();
}

function reset() {
  form.reset();
  suggested = {};
  byId("skip-held").hidden = true;
  show("asking");
}

function askForSubject() {
  say(byId("erase-subject"), SUBJECTS[by.value]);
  subject.type = by.value === "before" ? "date" : "text";
  subject.value = suggested[by.value] ?? "";
}

async function run(status, work) {
  isBusy = true;
  show("busy", element("p.muted", status));
  try {
    await work();
  } catch (error) {
    if (error.code === "held") byId("skip-held").hidden = false;
    const isUnsure = work === erase && !(error.status >= 400 && error.status < 500);
    const outcome = isUnsure ? "It may have been erased all the same: preview again to see." : "Nothing was erased.";
    show("asking", callout("failed", `${sentence(error.message)} ${outcome}`));
  } finally {
    isBusy = false;
  }
}

async function preview() {
  const request = {
    [by.value]: exactly(subject, suggested[by.value]),
    group: exactly(group, groupShown()) || null,
    reason: reason.value,
    skip_held: skip.checked,
  };
  const result = await post("erasures", { ...request, dry_run: true });
  if (isNothing(result))
    return show("asking", callout("", "Nothing matches, so nothing would be erased."), ...notes(result));
  const examples = result.examples.length ? (await fetchByIds(result.examples.map(({ id }) => id))).entries : [];
  drawVerdict();
  previewed = request;
  show(
    "previewed",
    callout("failed", element("strong", `This will erase ${extent(result)}.`), " It cannot be undone."),
    result.events > result.dropped && element("p", listed(result.values)),
    element(
      "ul.examples",
      ...examples.map(example),
      result.events > examples.length && element("li.muted", `and ${number(result.events - examples.length)} more`),
    ),
    ...notes(result),
  );
}

async function erase() {
  const result = await post("erasures", previewed);
  const summary = isNothing(result) ? "Nothing matched any more." : `Erased ${extent(result)}.`;
  const rest = result.complete
    ? "No copy is left in the log's database."
    : "Copies are still on the server's disk, because something is reading the database. It will go on removing them.";
  form.reset();
  const outcome = callout(result.complete ? "verified" : "unchecked", element("strong", summary), ` ${rest}`);
  show("done", outcome, ...notes(result));
}

/** Return the field's value, or `original` if it is unedited. A field drops line breaks, which would change an id. */
function exactly(field, original) {
  return original?.replace(/[\r\n]/g, "") === field.value ? original : field.value;
}

function show(step, ...content) {
  if (step === "asking") previewed = null;
  byId("erase-fields").disabled = byId("erase-close").disabled = step === "busy";
  byId("erase-fields").hidden = step === "done";
  byId("erase-preview").hidden = step !== "asking";
  byId("erase-confirm").hidden = step !== "previewed";
  say(byId("erase-close"), step === "done" ? "Done" : "Cancel");
  fill(report, ...content).hidden = content.length === 0;
  if (content.length) report.focus(); // If the red button had the focus, a second Enter would press it.
}

function isNothing({ events, groups_forgotten, saved }) {
  return !(events || groups_forgotten || saved);
}

function extent({ values, events, dropped }) {
  const total = Object.values(values).reduce((sum, count) => sum + count, 0);
  if (dropped && dropped === events) return counted(dropped, "whole event");
  return `${counted(total, "value")} in ${counted(events, "event")}`;
}

function example(entry) {
  return element(
    "li",
    element("span.muted", clock(timeOf(entry))),
    " ",
    headline(entry),
    " ",
    party(entry, "actor")[0],
  );
}

function notes({ groups_forgotten, saved, mentions, stranded, in_keys, held }) {
  const texts = [
    groups_forgotten && [`The log also forgets the id of ${counted(groups_forgotten, "group")}.`],
    saved && [`It also removes ${number(saved)} of the saved searches, credentials and their labels.`],
    ...Object.entries(mentions).map(([text, places]) => [
      "“",
      line(text),
      `” still appears in ${listed(places)}. To remove that too, erase the values that contain it.`,
    ]),
    Object.keys(stranded).length && [`The id goes, but not ${listed(stranded)}.`],
    in_keys.length && [`The text stays in the attribute names ${in_keys.slice(0, LISTED).map(plain).join(", ")}.`],
    ...Object.entries(held).map(([hold, count]) => ["The legal hold ", line(hold), ` keeps ${count} of the matches.`]),
  ];
  return texts.filter(Boolean).map((parts) => element("p", ...parts));
}

function listed(counts) {
  const all = Object.entries(counts).map(([name, count]) => `${plain(name)} (${number(count)})`);
  return all.slice(0, LISTED).join(", ") + (all.length > LISTED ? ` and ${all.length - LISTED} more` : "");
}
