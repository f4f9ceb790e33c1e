// Times, in the reader's own zone or in UTC.

import { param } from "./address.js";

const ISO_8601 = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?(?:Z|([+-]\d\d):?(\d\d)?)?)?$/i;
const [CLOCK_MARK, CLOCK_TOLERANCE] = ["c10c0ff5", 300_000]; // As in docs/format.md.

/** Parse ISO 8601 to Unix milliseconds, or null. As in the log, and unlike in `Date`, a time with no offset is UTC. */
export function parseTime(text) {
  const [, day, minute = "00:00", second = 0, fraction = "", hours = "+00", minutes = "00"] = ISO_8601.exec(text) ?? [];
  const start = day ? Date.parse(`${day}T${minute}${hours}:${minutes}`) : NaN;
  return Number.isNaN(start) ? null : start + 1000 * second + Number(fraction.slice(0, 3).padEnd(3, "0"));
}

/** Return when the event happened: its `created`, or else when it arrived. */
export function timeOf({ leaf, values }) {
  return parseTime(values?.get("created") ?? "") ?? arrivalOf(leaf);
}

/** Return when the entry arrived: `received`, unless a wrong clock has left that too late and the id is marked so. */
export function arrivalOf({ id, received }) {
  const time = id.slice(12, 20) === CLOCK_MARK ? parseInt(id.slice(0, 12), 16) : received;
  return time < received - CLOCK_TOLERANCE ? time : received;
}

export function isUtc() {
  return param("zone") === "utc";
}

export function zoneName() {
  return isUtc() ? "UTC" : "local";
}

export function toIso(millis) {
  return new Date(millis).toISOString().replace(".000", "");
}

/** Format a time like 2026-01-31 09:30:00. */
export function clock(millis) {
  return new Date(millis + 60_000 * offset(millis)).toISOString().slice(0, -5).replace("T", " ");
}

/** Format a time like 2026-01-31 09:30:00 UTC+01:00. */
export function moment(millis) {
  const minutes = offset(millis);
  const hours = new Date(60_000 * Math.abs(minutes)).toISOString().slice(11, 16);
  return `${clock(millis)} UTC${minutes ? (minutes > 0 ? "+" : "-") + hours : ""}`;
}

/** Format a time as `clock` does, but without the seconds if they are 0. */
export function brief(millis) {
  return clock(millis).replace(/:00$/, "");
}

/** Return the value of a `datetime-local` field in Unix milliseconds. */
export function fromField(value) {
  return Date.parse(isUtc() ? `${value}Z` : value);
}

function offset(millis) {
  return isUtc() ? 0 : -new Date(millis).getTimezoneOffset();
}
