// The offline verifier's form. It takes the files and keys and runs the check. Any change of input clears the verdict,
// so that a verdict never stands beside input that it was not about.

import { CannotCheck } from "../evidence/errors.js";
import { verifyFile } from "../evidence/verify.js";
import { parseKey, parseWitnessKey } from "../evidence/keys.js";
import { byId, clearResult, showChecking, showError, showProgress, showReport } from "./result.js";

const MAX_KEY_FILE = 4096;

let running = null;

async function verify() {
  running?.abort();
  const { signal } = (running = new AbortController());
  const [file, since] = [byId("file").files[0], byId("since").files[0]];
  const given = { file, since, key: null, witnesses: [] };
  showChecking(file);
  try {
    given.key = await parseKey(byId("key").value);
    const lines = byId("witnesses").value.split("\n");
    given.witnesses = await Promise.all(lines.filter((line) => line.trim()).map(parseWitnessKey));
    const report = await verifyFile(file, { ...given, signal, onProgress: showProgress });
    if (!signal.aborted) showReport(report, given);
  } catch (error) {
    if (!signal.aborted) showError(error, given);
  }
}

function reset() {
  running?.abort();
  clearResult();
  byId("forget").hidden = byId("since").files.length === 0;
}

async function takeDropped(input, file) {
  if (input.type === "file") {
    const transfer = new DataTransfer();
    transfer.items.add(file);
    input.files = transfer.files;
  } else {
    const bytes = new Uint8Array(await file.slice(0, MAX_KEY_FILE).arrayBuffer());
    const encoding = { 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0]];
    input.value = new TextDecoder(encoding).decode(bytes).trim();
  }
  reset();
}

/** Return the field that a drag is over. Elsewhere a file counts as the export, so the browser does not open it. */
function fieldUnder(event) {
  return event.target.closest?.("[data-drop]") ?? document.querySelector('[data-drop="file"]');
}

function highlight(field) {
  for (const each of document.querySelectorAll("[data-drop]")) each.classList.toggle("over", each === field);
}

addEventListener("dragover", (event) => {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  highlight(fieldUnder(event));
});
addEventListener("dragleave", () => highlight(null));
addEventListener("drop", (event) => {
  highlight(null);
  const { files } = event.dataTransfer;
  if (files.length === 0) return;
  event.preventDefault();
  const refuse = (reason) => {
    reset();
    showError(new CannotCheck(reason), {});
  };
  if (files.length > 1) refuse("drop one file at a time, each on its own field");
  else takeDropped(byId(fieldUnder(event).dataset.drop), files[0]).catch(() => refuse("the key's file cannot be read"));
});

byId("form").addEventListener("submit", (event) => {
  event.preventDefault();
  verify();
});
byId("form").addEventListener("input", reset);
// Choosing the same file again fires `cancel` and not `input`, although the file may have changed.
byId("form").addEventListener("cancel", reset);
byId("key").addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || event.isComposing) return;
  event.preventDefault();
  byId("form").requestSubmit();
});
byId("forget").addEventListener("click", () => {
  byId("since").value = "";
  byId("since").focus();
  reset();
});
byId("stop").addEventListener("click", () => {
  reset();
  byId("verify").focus();
});

byId("inert").hidden = true;
byId("form").hidden = false;
