// The page of events on screen: loading it, paging, and keeping it up to date.

import { go, param, trail } from "./address.js";
import { get } from "./api.js";
import { PAGE_SIZE, fetchByIds, fetchPage } from "./checking.js";
import { closeDetail, drawDetail } from "./detail.js";
import { byId, say } from "./dom.js";
import { FILTERS, search } from "./filters.js";
import { clearHistogram, loadHistogram } from "./histogram.js";
import { hideNotice, isAboutTheSearch, showClosed, showEmpty, showProblem } from "./notices.js";
import { drawRows } from "./table.js";
import { hearRefusal, showVerdict } from "./verdict.js";
import { counted, number } from "./words.js";

/** What is on screen, or why nothing is. */
let [page, problem] = [null, null];
/** The log's size when the page was listed. Entries from there on are news. */
let listedSize = 0;
/** The filters and cursor of the last load, and the filters of the last count. */
let [loadedAs, countedAs] = [null, null];
let [running, isLoading] = [new AbortController(), false];

export function setUpListing() {
  byId("older").onclick = () => turnTo(page.cursor, [...trail(), param("cursor")]);
  byId("newer").onclick = () => turnTo(trail().at(-1), trail().slice(0, -1));
  byId("newest").onclick = () => turnTo("", []);
  byId("news").onclick = () => {
    countedAs = loadedAs = null;
    turnTo("", []);
  };
  byId("follow").onchange = () => byId("follow").checked && !byId("news").hidden && !param("cursor") && reload();
}

export function isShutOut() {
  return problem?.status === 401;
}

/** Bring the screen in line with the address. */
export function drawListing() {
  if (loadedAs !== filtersNow() + param("cursor")) return load();
  if (isLoading || isShutOut()) return;
  if (page) drawRows(page.entries);
  drawDetail(page?.entries ?? []);
}

/** Search and count again. */
export function reload() {
  countedAs = null;
  return load();
}

/** Hear from the log. Changed values are redrawn in place; new events wait to be asked for, unless the list is live. */
export async function catchUp() {
  if (isLoading || isShutOut()) return;
  if (problem && !isAboutTheSearch(problem)) return load({ quietly: true });
  const { signal } = running;
  try {
    const { root } = await get("checkpoint", {}, signal);
    const wasAway = Boolean(byId("connection").textContent);
    say(byId("connection"), "");
    if (!page || (root === page.checkpoint?.root && !wasAway)) return;
    const isLive = byId("follow").checked && !param("cursor");
    if (isLive || page.entries.length === 0) return await load({ quietly: true });
    await refresh(signal);
  } catch (error) {
    if (signal.aborted) return;
    if (error.status === 401 || hearRefusal(error)) fail(error);
    else say(byId("connection"), error.code === "offline" ? "Offline. Reconnecting…" : "Updates are delayed");
  }
}

async function load({ quietly = false } = {}) {
  running.abort();
  const { signal } = (running = new AbortController());
  loadedAs = filtersNow() + param("cursor");
  const isNewSearch = countedAs !== filtersNow();
  if (isNewSearch && !quietly) clearHistogram("Searching…");
  setLoading(true, quietly);
  try {
    const loaded = await fetchPage({ ...search(), cursor: param("cursor") || null }, signal);
    if (signal.aborted) return;
    listedSize = isNewSearch || !param("cursor") ? loaded.checkpoint?.size : listedSize;
    if (isNewSearch || !param("cursor")) byId("news").hidden = true;
    show(loaded);
  } catch (error) {
    if (signal.aborted) return;
    if (quietly && page) throw error;
    return fail(error);
  } finally {
    if (!signal.aborted) setLoading(false);
  }
  countedAs = filtersNow();
  if (page.entries.length === 0) return clearHistogram("0 events");
  if (isNewSearch && !quietly) say(byId("count"), "Counting…");
  if (isNewSearch || quietly) await loadHistogram();
}

/** Check the same entries again, since an erasure may have taken from them, and see whether newer ones match. */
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
  drawRows(page.entries);
  drawPager();
  drawDetail(page.entries);
}

function fail(error) {
  [page, problem, countedAs] = [null, error, null];
  showVerdict(null);
  hearRefusal(error);
  clearHistogram("Events");
  drawRows([]);
  drawPager();
  closeDetail();
  byId("news").hidden = true;
  say(byId("connection"), "");
  if (isShutOut()) showClosed(error.code);
  else showProblem(error, reload);
}

function setLoading(value, quietly = false) {
  isLoading = value;
  byId("results").setAttribute("aria-busy", value && !quietly);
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
  if (isLoading) return;
  go({ cursor }, newTrail);
  byId("results").focus({ preventScroll: true });
  if (byId("results").getBoundingClientRect().top < 0) scrollTo(0, 0);
}

function filtersNow() {
  return JSON.stringify(FILTERS.map(param));
}
