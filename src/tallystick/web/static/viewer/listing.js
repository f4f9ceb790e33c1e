// The page of events on screen: loading it, paging, and keeping it up to date.

import { go, param, trail } from "./address.js";
import { get } from "./api.js";
import { PAGE_SIZE, fetchByIds, fetchPage } from "./checking.js";
import { closeDetail, drawDetail } from "./detail.js";
import { byId, say } from "./dom.js";
import { FILTERS, search } from "./filters.js";
import { clearHistogram, loadHistogram } from "./histogram.js";
import { drawHeadings } from "./history.js";
import { hideNotice, isAboutTheSearch, showClosed, showEmpty, showProblem } from "./notices.js";
import { closePicker, refreshPicker } from "./picker.js";
import { drawRows } from "./table.js";
import { drawChips } from "./toolbar.js";
import { hearRefusal, showVerdict } from "./verdict.js";
import { counted, number } from "./words.js";

const TIMEOUT_MILLIS = 30_000;

/** The page on screen, or the error that explains why there is none. */
let [page, problem] = [null, null];
/** The log's size when the page was listed. Entries from that index on are new. */
let listedSize = 0;
/** The filters and cursor of the last load, and the filters of the last count. */
let [loadedAs, countedAs] = [null, null];
let running = new AbortController();

export function setUpListing() {
  byId("older").onclick = () => turnTo(page.cursor, [...trail(), param("cursor")]);
  byId("newer").onclick = () => turnTo(trail().at(-1), trail().slice(0, -1));
  byId("newest").onclick = () => turnTo("", []);
  byId("news").onclick = () => {
    loadedAs = null;
    turnTo("", []);
  };
  byId("follow").onchange = () => byId("follow").checked && !param("cursor") && !byId("news").hidden && load();
}

export function isShutOut() {
  return problem?.status === 401;
}

/** Bring the screen in line with the address. */
export function drawListing() {
  drawChips(page?.entries ?? []);
  if (loadedAs !== filtersNow() + param("cursor")) return load();
  if (!page) return;
  drawRows(page.entries);
  drawDetail(page.entries);
}

/** Search and count again. */
export function reload() {
  countedAs = null;
  return load();
}

/** Poll the log. Changed values are redrawn in place. New events are shown, or offered if the list is not live. */
export async function catchUp() {
  if (isLoading() || isShutOut()) return;
  if (problem && !isAboutTheSearch(problem)) return load({ quietly: true });
  const { signal } = running;
  try {
    const { root } = await get("checkpoint", {}, AbortSignal.timeout(TIMEOUT_MILLIS));
    refreshPicker(root);
    const wasAway = Boolean(byId("connection").textContent);
    say(byId("connection"), "");
    if (signal.aborted || !page || (root === page.checkpoint?.root && !wasAway)) return;
    await (isLive() || page.entries.length === 0 ? load({ quietly: true }) : refresh(signal));
  } catch (error) {
    if (!signal.aborted) stall(error);
  }
}

/**
 * Load and show the page that the address names. `quietly` is for a load that the reader did not ask for: it dims
 * nothing, and if it fails, what is on screen stays.
 */
async function load({ quietly = false } = {}) {
  running.abort();
  const { signal } = (running = new AbortController());
  const [cursor, isNewSearch] = [param("cursor"), countedAs !== filtersNow()];
  loadedAs = filtersNow() + cursor;
  if (isNewSearch) countedAs = null;
  if (isNewSearch && !quietly) clearHistogram("Searching…");
  byId("results").setAttribute("aria-busy", !quietly);
  try {
    const loaded = await fetchPage({ ...search(), cursor: cursor || null }, signal);
    if (signal.aborted) return;
    show(loaded);
  } catch (error) {
    if (signal.aborted) return;
    return quietly && page ? stall(error) : fail(error);
  } finally {
    if (!signal.aborted) byId("results").setAttribute("aria-busy", false);
  }
  if (!isNewSearch && (cursor || page.checkpoint?.size === listedSize)) return;
  [countedAs, listedSize] = [filtersNow(), page.checkpoint?.size];
  byId("news").hidden = true;
  if (page.entries.length === 0 && !cursor) return clearHistogram("0 events");
  if (isNewSearch) say(byId("count"), "Counting…");
  await loadHistogram({ isNewSearch });
}

/** Fetch the entries on screen again, since an erasure may have changed them, and see whether newer ones match. */
async function refresh(signal) {
  const fresh = await fetchByIds(
    page.entries.map(({ leaf }) => leaf.id),
    signal,
  );
  if (signal.aborted) return;
  const byIndex = new Map(fresh.entries.map((entry) => [entry.leaf.index, entry]));
  const entries = page.entries.map(({ leaf }) => byIndex.get(leaf.index)).filter(Boolean);
  show({ ...fresh, entries, cursor: page.cursor });

  const { events } = await get("events", { ...search(), limit: PAGE_SIZE }, signal);
  const news = events.filter(({ index }) => index >= listedSize).length;
  say(byId("news"), `Show ${news === PAGE_SIZE ? `${news}+ new events` : counted(news, "new event")}`);
  byId("news").hidden = news === 0;
}

function show(loaded) {
  [page, problem] = [loaded, null];
  showClosed(null);
  showVerdict(page);
  say(byId("connection"), "");
  if (page.entries.length) hideNotice();
  else showEmpty();
  drawEntries(page.entries);
  drawDetail(page.entries);
}

function fail(error) {
  [page, problem, countedAs] = [null, error, null];
  showVerdict(null);
  hearRefusal(error);
  clearHistogram("Events");
  drawEntries([]);
  closePicker();
  closeDetail();
  byId("news").hidden = true;
  say(byId("connection"), "");
  if (isShutOut()) showClosed(error.code);
  else showProblem(error, reload);
}

/** Report a failed update. The events stay on screen, unless the link no longer works or the log is damaged. */
function stall(error) {
  if (error.status === 401 || hearRefusal(error)) fail(error);
  else say(byId("connection"), error.code === "offline" ? "Offline. Reconnecting…" : "Updates are delayed");
}

function isLoading() {
  return byId("results").getAttribute("aria-busy") === "true";
}

/** Return whether new events may be shown at once. Rows must not move while somebody reads or points at one. */
function isLive() {
  const isReading = param("cursor") || param("event") || scrollY > 0;
  return byId("follow").checked && !isReading && !document.querySelector("#rows:hover, #rows:focus-within");
}

function drawEntries(entries) {
  drawHeadings(entries);
  drawChips(entries);
  drawRows(entries);
  drawPager();
}

function drawPager() {
  const [isFirst, before] = [!param("cursor"), trail().length];
  byId("pager").hidden = isFirst && !page?.cursor;
  byId("newest").disabled = isFirst;
  byId("newer").disabled = before === 0;
  byId("older").disabled = !page?.cursor;
  say(byId("place"), isFirst || trail()[0] === "" ? `Page ${number(before + 1)}` : "Older events");
}

function turnTo(cursor, newTrail) {
  if (isLoading()) return;
  go({ cursor }, newTrail);
  byId("results").focus({ preventScroll: true });
  if (byId("results").getBoundingClientRect().top < 0) scrollTo(0, 0);
}

function filtersNow() {
  return JSON.stringify(FILTERS.map(param));
}
