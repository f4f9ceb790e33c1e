// The cross-entry rules: order, tenants, and an erasure entry for every blank.
// A blank is explained only by a later entry, so each entry's index and outline are kept until the end.

import { Groups, blanksOf, textsOf, verifyItem } from "./entries.js";
import { explain, isSettled, outlineOf, parseErases, unaccountedFor } from "./erasures.js";
import { VerificationError } from "./errors.js";

const [REPAIR, BREAK] = ["tallystick.repair", "tallystick.break"];

/** The totals that a report gives. */
export class Counts {
  entries = 0;
  events = 0;
  erasures = 0;
  erasedValues = 0;
  droppedEvents = 0;

  add(entry) {
    this.entries++;
    this.events += Number(entry.leaf.kind === "event");
    this.erasures += Number(entry.leaf.kind === "erasure");
    this.erasedValues += blanksOf(entry).length;
    this.droppedEvents += Number(entry.values === null);
  }
}

/**
 * A checker of each entry's values, and of the entry against those before it.
 * Pass `add` all of a log's entries, or all of one tenant's, in order. Then call `finish`.
 */
export class CrossEntryRules {
  counts = new Counts();
  #incidents = []; // The entries that record a repair or a break.
  #groups = new Groups();
  #tenants = new Map(); // Tenant number -> {first, indexes, outlines}: two arrays by seq, from `first` on.
  #outlines = new Map();
  #received = 0;
  #fromAnywhere;

  /** With `fromAnywhere`, a tenant's entries may begin at any seq. */
  constructor({ fromAnywhere = false } = {}) {
    this.#fromAnywhere = fromAnywhere;
  }

  async add(entry) {
    const { leaf } = entry;
    await verifyItem(entry);
    if (!this.#tenants.has(leaf.tenant)) {
      this.#tenants.set(leaf.tenant, { first: this.#fromAnywhere ? leaf.seq : 0, indexes: [], outlines: [] });
    }
    const tenant = this.#tenants.get(leaf.tenant);
    const due = tenant.first + tenant.indexes.length;
    if (leaf.seq !== due) {
      throw new VerificationError(
        `it has seq ${leaf.seq} in tenant ${leaf.tenant}, where ${due} is due: ` +
          "an entry was dropped, repeated or moved",
        leaf.index,
      );
    }
    if (leaf.received < this.#received) {
      throw new VerificationError("it was received earlier than the entry before it", leaf.index);
    }
    this.#received = leaf.received;
    this.#groups.check(entry);
    if (leaf.kind === "erasure") this.#applyErasure(entry, tenant);
    tenant.indexes.push(leaf.index);
    tenant.outlines.push(this.#shared(outlineOf(entry)));
    this.counts.add(entry);
    if (leaf.kind === "event" && [REPAIR, BREAK].includes(entry.values?.action?.[1])) this.#incidents.push(entry);
  }

  /** Apply an erasure entry that is later than all that were added, without adding it. */
  async explain(erasure) {
    await verifyItem(erasure);
    this.#applyErasure(erasure, this.#tenants.get(erasure.leaf.tenant) ?? { first: 0, indexes: [], outlines: [] });
    this.counts.erasures++;
  }

  /** Return the repairs and breaks that are on record in this tenant, as a report has them. */
  incidents(tenant) {
    const described = (action) =>
      this.#incidents
        .filter((entry) => entry.leaf.tenant === tenant && textsOf(entry).get("action") === action)
        .map((entry) => {
          const [{ index, received }, texts] = [entry.leaf, textsOf(entry)];
          const lost = `entries lost: ${texts.get("fields.lost") ?? "unknown"}`;
          return { index, time: received, description: texts.get("description") ?? lost };
        });
    return { repairs: described(REPAIR), breaks: described(BREAK) };
  }

  /** Check, after the last entry, that an erasure entry has named every marker and every dropped item. */
  finish() {
    let fault = null;
    for (const { indexes, outlines } of this.#tenants.values()) {
      const seq = outlines.findIndex((outline) => !isSettled(outline));
      if (seq >= 0 && (!fault || indexes[seq] < fault.index)) fault = unaccountedFor(outlines[seq], indexes[seq]);
    }
    if (fault) throw fault;
  }

  #applyErasure(erasure, { first: offset, indexes, outlines }) {
    for (const { names, first, last } of parseErases(erasure)) {
      const outcomes = new Map();
      for (let place = Math.max(first - offset, 0); place <= Math.min(last - offset, outlines.length - 1); place++) {
        const before = outlines[place];
        if (!outcomes.has(before)) {
          outcomes.set(before, this.#shared(explain(before, names, indexes[place], erasure.leaf.index)));
        }
        outlines[place] = outcomes.get(before);
      }
    }
  }

  /** Return the one stored copy of this outline, so that entries with equal outlines share an object. */
  #shared(outline) {
    const key = JSON.stringify(outline);
    if (!this.#outlines.has(key)) this.#outlines.set(key, outline);
    return this.#outlines.get(key);
  }
}
