// The certificate of a request to forget a person, as "A certificate" in docs/format.md defines it.

import { textOf } from "./entries.js";
import { parseErases } from "./erasures.js";
import { VerificationError } from "./errors.js";

/**
 * What a certificate's entries say.
 * @typedef {{values: number, events: number, held: number, time: string, reason: ?string}} Summary
 */

/**
 * Check that the entries are all of one request's: erasure entries, followed at once by the event that counts them.
 * @returns {Summary}
 */
export function summariseForgetting(entries) {
  if (entries.length < 2) throw new VerificationError("the certificate lacks the entries that record the erasure");
  const [erasures, last] = [entries.slice(0, -1), entries.at(-1)];
  const { kind, tenant, index, received } = last.leaf;
  if (kind !== "event" || tenant !== 0 || textOf(last, "action") !== "tallystick.forget") {
    throw new VerificationError("it is not the log's record of forgetting a person", index);
  }
  for (const [place, { leaf }] of erasures.entries()) {
    if (leaf.kind !== "erasure" || leaf.index !== index - erasures.length + place) {
      throw new VerificationError("it is not one of the erasure entries of this request", leaf.index);
    }
  }
  let [values, events] = [0, 0];
  for (const range of erasures.flatMap(parseErases)) {
    events += range.last - range.first + 1;
    values += (range.last - range.first + 1) * (range.names?.size ?? 0);
  }
  if (textOf(last, "fields.erasures") !== String(erasures.length) || textOf(last, "fields.values") !== String(values)) {
    throw new VerificationError("it counts other erasures than the certificate has", index);
  }
  const held = textOf(last, "fields.held") ?? "";
  if (!/^[0-9]{1,15}$/.test(held)) throw new VerificationError("it does not say how much a legal hold kept", index);
  const [time, reason] = [new Date(received).toISOString(), textOf(erasures[0], "reason") ?? null];
  return { values, events, held: Number(held), time, reason };
}
