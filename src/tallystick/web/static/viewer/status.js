// For an admin of the whole log: how the server's own check, the witnesses and the streams are doing.

import { get } from "./api.js";
import { byId, callout, element, fill, icon, say } from "./dom.js";
import { link } from "./link.js";
import { moment, parseTime } from "./times.js";
import { counted, line, number, sentence } from "./words.js";

const FRESH_MILLIS = 30_000;
const TIMEOUT_MILLIS = 10_000;
// Each state's tone, as for a verdict, and its label.
const STATES = {
  passed: ["verified", "No faults"],
  faulty: ["failed", "Faults found"],
  checking: ["", "Under way"],
  current: ["verified", "Up to date"],
  stale: ["failed", "Overdue"],
  disagrees: ["failed", "Holds another history"],
  waiting: ["unchecked", "Not cosigned yet"],
  active: ["verified", "Delivering"],
  paused: ["unchecked", "Paused"],
  failing: ["failed", "Failing"],
  stopped: ["failed", "Stopped"],
};

const [opener, dialog] = ["open-status", "status"].map(byId);
let [askedAt, isAsking, drawn] = [-Infinity, false, null];

export function setUpStatus() {
  opener.hidden = link.role !== "admin" || link.group !== null;
  opener.onclick = () => {
    dialog.showModal();
    updateStatus();
  };
  updateStatus();
}

/** Ask again if the dialog is open, or if the last answer is old. One request at a time keeps the answers in order. */
export async function updateStatus() {
  if (opener.hidden || isAsking || (!dialog.open && performance.now() - askedAt < FRESH_MILLIS)) return;
  [askedAt, isAsking] = [performance.now(), true];
  try {
    const status = await get("status", {}, AbortSignal.timeout(TIMEOUT_MILLIS));
    const parts = [
      part("The log's own check", [ownCheck(status)]),
      part(
        "Witnesses",
        status.witnesses.map((one) => witness(one, status.size)),
        "No witness cosigns this log.",
      ),
      part("Streams", status.streams.map(stream), "This log is not streamed to another system."),
    ];
    const count = (tone) => parts.flatMap((one) => [...one.querySelectorAll(`[data-verdict=${tone}]`)]).length;
    const tone = ["failed", "unchecked"].find(count) ?? (status.check.finished ? "verified" : "");
    draw(tone, count("failed") ? counted(count("failed"), "problem") : "Status", parts);
  } catch (error) {
    const text = `The status could not be loaded. ${sentence(error.message)}`;
    draw("unchecked", "Status unknown", [callout("unchecked", icon("unchecked"), text)]);
  } finally {
    isAsking = false;
  }
}

function draw(tone, label, parts) {
  opener.dataset.verdict = tone;
  say(byId("status-label"), label);
  const text = parts.map((one) => one.textContent).join();
  if (text !== drawn) fill(byId("status-parts"), ...parts);
  drawn = text;
}

function part(title, items, ifNone) {
  return element(
    "section",
    element("h3", title),
    items.length ? element("ul.states", ...items) : element("p.muted", ifNone),
  );
}

function item(name, state, ...lines) {
  const [tone, label] = STATES[state] ?? ["", "Unknown"];
  const tag = element("span.tag", label);
  tag.dataset.verdict = tone;
  return element("li", element("strong", name), tag, ...lines.map((parts) => parts && element("p.muted", ...parts)));
}

function ownCheck({ size, check: { failures, finished } }) {
  return item(
    counted(size, "entry", "entries"),
    failures ? "faulty" : finished ? "passed" : "checking",
    failures && [`It has found ${counted(failures, "fault")}. Whoever runs the log should run “tallystick verify”.`],
    finished ? at("It last finished reading the whole log", finished) : ["It has not yet read the whole log."],
  );
}

function witness({ name, state, size, cosigned }, total) {
  const covered = size === total ? "the whole log" : `the first ${number(size)} of ${number(total)} entries`;
  return item(line(name), state, cosigned && at(`It cosigned ${covered}`, cosigned));
}

function stream({ name, state, origin, group, behind, rejected, delivered, error, retry }) {
  return item(
    line(name),
    state,
    ["It sends ", ...(group === null ? ["the whole log"] : ["the group ", line(group)]), " to ", line(origin), "."],
    [
      behind === null && "Its group's record is damaged. ",
      behind === 0 && "Nothing is waiting. ",
      behind > 0 && `${counted(behind, "entry is", "entries are")} waiting. `,
      rejected && `The destination rejected ${counted(rejected, "entry", "entries")}. `,
      ...(delivered ? at("The last delivery was", delivered) : []),
    ],
    error && [sentence(error), ...(retry ? at(" The next try is", retry) : [])],
  );
}

/** Return the parts of a sentence that ends with a time. */
function at(start, time) {
  return [`${start} at `, element("time", moment(parseTime(time))), "."];
}
