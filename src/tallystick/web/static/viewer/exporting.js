// The export dialog. A plain download cannot send the token's header, so the file is fetched and then saved.

import { Refusal, request } from "./api.js";
import { byId, fill, save, say } from "./dom.js";
import { groupShown, search } from "./filters.js";
import { link } from "./link.js";
import { line, sentence } from "./words.js";

const [dialog, form, status] = ["export", "export-form", "export-status"].map(byId);
let running = null;

export function setUpExport() {
  byId("open-export").onclick = () => {
    const group = groupShown();
    fill(byId("export-scope"), ...(group === null ? ["the whole log"] : ["the group ", line(group)]));
    report("Each export is recorded in the log.");
    dialog.showModal();
  };
  dialog.onclose = () => running?.abort();
  form.onsubmit = (event) => {
    event.preventDefault();
    if (!running) download(form.elements.format.value);
  };
}

async function download(format) {
  const { signal } = (running = new AbortController());
  byId("download").setAttribute("aria-disabled", true);
  report("Preparing the export…");
  try {
    const query = format === "csv" ? search() : { group: groupShown() };
    const response = await request("export", { format, ...query }, { signal });
    const blob = await new Response(response.body.pipeThrough(progress())).blob();
    save(blob, `${link.log}-audit-log.${format}`);
    dialog.close();
  } catch (error) {
    const reason = error instanceof Refusal ? error.message : "the export broke off, or is too large for this browser";
    if (!signal.aborted) report(`Nothing was saved. ${sentence(reason)}`, "problem");
  } finally {
    running = null;
    byId("download").removeAttribute("aria-disabled");
  }
}

function progress() {
  let [bytes, reported] = [0, Date.now()];
  return new TransformStream({
    transform(chunk, stream) {
      bytes += chunk.length;
      if (Date.now() - reported > 1000) {
        reported = Date.now();
        report(`Downloading: ${(bytes / 1e6).toFixed(1)} MB so far…`);
      }
      stream.enqueue(chunk);
    },
  });
}

function report(text, className = "muted") {
  status.className = className;
  say(status, text);
}
