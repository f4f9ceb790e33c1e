// The erase dialog. Only the very request that was previewed can be confirmed.

import { post } from "./api.js";
import { fetchByIds } from "./checking.js";
import { button, byId, callout, element, fill, saveJson, say } from "./dom.js";
import { groupShown } from "./filters.js";
import { listed, whatGoes, whatStays } from "./forgetting.js";
import { clock, timeOf } from "./times.js";
import { headline, party } from "./values.js";
import { drawVerdict } from "./verdict.js";
import { counted, line, number, plain, sentence } from "./words.js";

const SUBJECTS = {
  forget: "Their actor id",
  actor: "Actor id",
  target: "Target id",
  containing: "Text",
  event: "Event id",
  before: "Day (UTC)",
};
// The label and the placeholder of the field for a target's type.
const TYPES = {
  forget: ["Target types under which that id is them", "Optional, such as user, member"],
  target: ["Only targets of this type", "Any type"],
};
const LISTED = 10;

const [dialog, form, report] = ["erase", "erase-form", "erase-report"].map(byId);
const { by, subject, type, also, group, reason, skip } = form.elements;
let [previewed, suggested, isBusy] = [null, {}, false];

/** `onErased` is called once the log may have changed. */
export function setUpEraser(onErased) {
  byId("open-erase").onclick = () => openEraser("forget", null);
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
    const [actor, target, type] = ["actor.id", "target.id", "target.type"].map((name) => entry?.values.get(name));
    suggested = { forget: actor, actor, target, type, event: entry?.leaf.id };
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
  const [label, placeholder] = TYPES[by.value] ?? ["", ""];
  say(byId("erase-type").firstChild, label);
  Object.assign(type, { placeholder, value: (by.value === "target" && suggested.type) || "" });
  [byId("erase-type").hidden, byId("erase-also").hidden] = [!label, by.value !== "forget"];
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
  const route = by.value === "forget" ? "forget" : "erasures";
  const request = {
    ...selection(exactly(subject, suggested[by.value])),
    group: exactly(group, groupShown()) || null,
    reason: reason.value,
    skip_held: skip.checked,
  };
  const result = await post(route, { ...request, dry_run: true });
  if (isNothing(result))
    return show("asking", callout("", "Nothing matches, so nothing would be erased."), ...notes(result));
  const examples = result.examples.length ? (await fetchByIds(result.examples.map(({ id }) => id))).entries : [];
  drawVerdict();
  previewed = [route, request];
  show(
    "previewed",
    callout("failed", element("strong", `This will erase ${extent(result)}.`), " It cannot be undone."),
    ...(result.by_group ? whatGoes(result) : [result.events > result.dropped && element("p", listed(result.values))]),
    element(
      "ul.examples",
      ...examples.map(example),
      result.events > examples.length && element("li.muted", `and ${number(result.events - examples.length)} more`),
    ),
    ...notes(result),
  );
}

function selection(text) {
  const each = (texts) => texts.map((one) => one.trim()).filter(Boolean);
  if (by.value === "forget") {
    return { actor: text, as_target: each(type.value.split(",")), also: each(also.value.split("\n")) };
  }
  return { [by.value]: text, target_type: (by.value === "target" && exactly(type, suggested.type)) || null };
}

async function erase() {
  const result = await post(...previewed);
  const summary = isNothing(result) ? "Nothing matched any more." : `Erased ${extent(result)}.`;
  const rest = result.complete
    ? "No copy is left in the log's database."
    : "Copies are still on the server's disk, because something is reading the database. It will go on removing them.";
  form.reset();
  const outcome = callout(result.complete ? "verified" : "unchecked", element("strong", summary), ` ${rest}`);
  const download = () => saveJson(result.certificate, "certificate.json");
  const certificate = result.certificate && element("p", button("button", download, "Download the certificate"));
  const later = result.by_group && !result.complete && element("p", "Repeat this request later for its certificate.");
  show("done", outcome, certificate, later, ...notes(result));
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
    ...party(entry, "actor"),
  );
}

function notes(result) {
  const { groups_forgotten, saved, mentions, identifiers, cut_short, glued, stranded, in_keys, held } = result;
  const texts = [
    groups_forgotten && [`The log also forgets the id of ${counted(groups_forgotten, "group")}.`],
    saved && [`It also removes ${number(saved)} of the saved searches, credentials and their labels.`],
    ...Object.entries(mentions).map(([text, places]) => [
      "“",
      line(text),
      `” still appears in ${listed(places)}. `,
      identifiers.includes(text) ? "To remove that too, erase the values that contain it." : "It may be others' there.",
    ]),
    cut_short.length && [
      `The search was cut short for ${counted(cut_short.length, "erased text")}, which may appear in more places: `,
      cut_short.slice(0, LISTED).map(plain).join(", "),
      cut_short.length > LISTED ? " and others." : ".",
    ],
    Object.keys(glued).length && [`It stays where it is part of a longer address, in ${listed(glued)}.`],
    Object.keys(stranded).length && [`The id goes, but not ${listed(stranded)}.`],
    in_keys.length && [`The text stays in the attribute names ${in_keys.slice(0, LISTED).map(plain).join(", ")}.`],
    ...Object.entries(held).map(([hold, count]) => ["The legal hold ", line(hold), ` keeps ${count} of the matches.`]),
  ];
  return [...texts.filter(Boolean).map((parts) => element("p", ...parts)), ...(result.left ? whatStays(result) : [])];
}
