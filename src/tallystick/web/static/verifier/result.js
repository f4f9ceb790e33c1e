// The verdict, and what it covers. Whatever comes from a file goes into the page as text.

import { CannotCheck, VerificationError } from "../evidence/errors.js";
import { printable } from "../evidence/text.js";

const TITLE = document.title;
const HEADINGS = { checking: "Checking…", verified: "Verified", failed: "Failed", unchecked: "Could not check" };
const BLANK = "withheld or erased";

export function byId(id) {
  return document.getElementById(id);
}

export function clearResult() {
  byId("result").hidden = true;
  document.title = TITLE;
}

export function showChecking(file) {
  showProgress(0);
  show("checking", file.name, []);
}

export function showProgress(fraction) {
  byId("progress").value = fraction;
  byId("percent").textContent = `${Math.floor(100 * fraction)}%`;
}

export function showReport(report, given) {
  const { checkpoint, since, leaf, period } = report;
  show("verified", scope(report), [
    leaf && part("Values", report.values ? values(report.values) : element("p", blank(`All are ${BLANK}`))),
    part(
      "What was checked",
      facts([
        ...inputs(given),
        report.group !== undefined && ["Group", verbatim(report.group)],
        period && ["Period", `Received from ${time(period.start)}, and before ${time(period.until)}`],
        ...contents(report),
        ["Checkpoint", signed(checkpoint)],
        ["Root", code(checkpoint.root)],
        since && ["Only grown since", signed(since)],
        ...(report.witnesses ?? []).map((coverage) => ["Witness", witnessed(coverage, report)]),
      ]),
    ),
    part("What this does not show", element("ul", ...limits(report).map((limit) => element("li", limit)))),
  ]);
}

export function showError(error, given) {
  const failed = error instanceof VerificationError;
  const reason = failed || error instanceof CannotCheck ? error.message : `the verifier did not expect ${error}`;
  const advice = failed
    ? "Do not rely on this file. Unless the key or the earlier checkpoint is the wrong one, the file or the log was " +
      "altered or damaged. Keep the file, and ask whoever runs the log to explain."
    : "This says nothing about the evidence, good or bad.";
  show(failed ? "failed" : "unchecked", `${reason[0].toUpperCase()}${reason.slice(1)}.`, [
    part(null, element("p", advice), ...(given.file ? [facts(inputs(given))] : [])),
  ]);
}

function show(verdict, summary, parts) {
  const result = byId("result");
  result.dataset.verdict = verdict;
  byId("verdict").textContent = HEADINGS[verdict];
  // Messages put commands in backticks.
  const pieces = printable(summary).split(/`(tallystick [a-z ]+)`/);
  byId("summary").replaceChildren(...pieces.map((piece, place) => (place % 2 ? code(piece) : piece)));
  byId("running").hidden = verdict !== "checking";
  byId("details").replaceChildren(...parts.filter(Boolean));
  document.title = `${HEADINGS[verdict]} - ${TITLE}`;
  result.hidden = false;
  result.blur(); // A screen reader speaks only when the focus moves.
  result.focus({ preventScroll: true });
  result.scrollIntoView();
}

function contents(report) {
  const { leaf, summary } = report;
  if (summary) {
    return [
      ["Erased", `${counted(summary.values, "value")} in ${counted(summary.events, "event")}`],
      ["When", time(summary.time)],
      ["Reason", summary.reason === null ? blank(BLANK) : verbatim(summary.reason)],
      summary.held > 0 && ["Kept", `${counted(summary.held, "match", "matches")}, under a legal hold`],
    ];
  }
  return leaf
    ? [
        ["Entry", `${leaf.index}, received ${time(leaf.received)}`],
        ["Id", code(leaf.id)],
      ]
    : [
        ["Entries", `${number(report.entries)}, of which ${counted(report.events, "event")}`],
        ["Erasures", erasures(report)],
        ...report.repairs.map((repair) => incident("Repair", repair)),
        ...report.breaks.map((one) => incident("Break", one)),
      ];
}

function incident(name, { index, time: when, description }) {
  return [name, verbatim(`Entry ${index}, at ${time(when)}: ${description}`)];
}

function scope({ subject, leaf, group, period, repairs, breaks }) {
  if (subject === "certificate") {
    return "The log recorded this erasure. Any later export of it that has those values fails verification.";
  }
  if (leaf) return `This ${leaf.kind === "event" ? "event" : `${leaf.kind} entry`} is in the log, as shown below.`;
  const whole = group === undefined ? `the ${period ? "" : "whole "}log` : "one group's part of the log";
  return (
    `This is ${period ? "one period of " : ""}${whole}, as it was signed. ` +
    "No entry was changed, added, moved or left out, and every erasure is on the record." +
    (period?.is_open ? " The period had not ended when this was signed, so later entries may fall in it too." : "") +
    (repairs.length > 0 ? " The log was found damaged or altered, and was repaired: see below." : "") +
    (breaks.length > 0 ? " The log has a break, at which it went on under a new key: see below." : "")
  );
}

function limits({ subject, group, period, since, witnesses }) {
  const remedy = subject === "certificate" ? "A later export, checked against this," : "An earlier checkpoint";
  const anchors = [since && "the earlier checkpoint", witnesses && "what was cosigned"].filter(Boolean);
  return [
    subject === "certificate" && "Whose values they were, or that all of that person's were found.",
    subject === "certificate" && "That no backup or earlier export still has them.",
    subject === "proof" && "Whether a blank was erased or only withheld, or whether a value was erased later.",
    period && "Anything outside the period: such as a repair, or an entry that was dated out of order.",
    group !== undefined && "That the log counted the group's entries honestly. Only a full export shows that.",
    anchors.length > 0
      ? `That the key's holder left alone, and did not cut off, what came after ${anchors.join(" and ")}.`
      : `That the key's holder did not rewrite or roll back the log. ${remedy} would show that.`,
    "That what the log was told is true, or that nothing was recorded after the checkpoint.",
  ].filter(Boolean);
}

function inputs({ file, since, key }) {
  return [
    ["File", verbatim(file.name)],
    since && ["Earlier file", verbatim(since.name)],
    key && ["Log", verbatim(key.origin)],
    key && ["Key fingerprint", code(key.fingerprint)],
  ];
}

function values(texts) {
  const list = facts([...texts].map(([name, text]) => [verbatim(name), text === null ? blank(BLANK) : verbatim(text)]));
  list.id = "values";
  return list;
}

function erasures({ erasures, erasedValues, droppedEvents }) {
  if (erasures === 0) return "None";
  const gone = `${counted(erasedValues, "blank value")} and ${counted(droppedEvents, "dropped event")}`;
  return `${number(erasures)}, accounting for ${gone}`;
}

function signed(tree) {
  const when = "time" in tree ? `signed ${time(tree.time)}` : "in a signed note";
  return `${counted(tree.size, "entry", "entries")}, ${when}`;
}

function witnessed(coverage, { subject, entries }) {
  const whose = subject === "group export" ? "the group's" : "the";
  const share = `${number(coverage.entries)} of ${whose} ${counted(entries, "entry", "entries")}`;
  const cosigned = `it cosigned size ${number(coverage.size)} at ${time(coverage.time)}`;
  const name = verbatim(coverage.key.split("+", 1)[0]);
  return element("span", name, ` covers ${subject === "proof" ? "this entry" : share}: ${cosigned}`);
}

function counted(count, noun, plural = `${noun}s`) {
  return `${number(count)} ${count === 1 ? noun : plural}`;
}

function number(count) {
  return count.toLocaleString("en");
}

function time(millis) {
  return `${new Date(millis).toISOString().slice(0, 19).replace("T", " ")} UTC`;
}

function part(heading, ...content) {
  return styled("part", element("div", ...(heading ? [element("h3", heading)] : []), ...content));
}

function facts(rows) {
  const list = element("dl");
  for (const [term, detail] of rows.filter(Boolean)) list.append(element("dt", term), element("dd", detail));
  return list;
}

function verbatim(text) {
  return styled("verbatim", element("span", printable(text)));
}

function blank(text) {
  return styled("blank", element("span", text));
}

function code(text) {
  return element("code", text);
}

function styled(className, node) {
  return Object.assign(node, { className });
}

function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}
