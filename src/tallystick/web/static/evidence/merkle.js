// The RFC 6962 Merkle tree. Sizes reach 2^53, so there is arithmetic here where one would expect 32-bit shifts.

import { fromHex, remembering, sha256 } from "./crypto.js";
import { CannotCheck, VerificationError } from "./errors.js";
import { encode } from "./json.js";

// The cache pays off because the inclusion proofs of neighbouring entries share most of their nodes.
const hashChildren = remembering((children) => sha256(fromHex(`01${children}`)));

function hashLeaf(leaf) {
  return sha256(`\0${encode(leaf)}`);
}

/** The tree's right edge: one node for each set bit of the size, which is all that appending needs. */
export class Frontier {
  size = 0;
  #nodes = [];

  async append(leaf) {
    let node = await hashLeaf(leaf);
    for (let carry = this.size; carry % 2; carry = half(carry)) node = await hashChildren(this.#nodes.pop() + node);
    this.#nodes.push(node);
    this.size++;
  }

  async root() {
    let root = this.#nodes.at(-1) ?? (await sha256(""));
    for (const node of this.#nodes.slice(0, -1).reverse()) root = await hashChildren(node + root);
    return root;
  }
}

/** Check that an entry's inclusion proof leads from its leaf to the checkpoint's root. */
export async function verifyIncluded({ leaf, proof }, { size, root }) {
  if (leaf.index >= size) throw new VerificationError(`it lies outside a tree of ${size} entries`, leaf.index);
  const sides = siblingIsLeft(leaf.index, size - 1);
  if (proof.length !== sides.length)
    throw new VerificationError("its inclusion proof has the wrong length", leaf.index);
  let node = await hashLeaf(leaf);
  for (const [level, sibling] of proof.entries()) {
    node = await hashChildren(sides[level] ? sibling + node : node + sibling);
  }
  if (node !== root)
    throw new VerificationError("its leaf and inclusion proof do not lead to the signed root", leaf.index);
}

/**
 * Check by a consistency proof that `checkpoint` extends `earlier`. None is needed from size 0 or from the same size.
 * @throws {CannotCheck} With the message `ifMissing`, if the proof is absent or starts from another size.
 */
export async function verifyExtends(earlier, checkpoint, consistency, ifMissing) {
  checkNotShrunk(earlier, checkpoint);
  if (earlier.size === 0 || earlier.size === checkpoint.size) {
    checkNotRewritten(earlier, await evidentRoot(earlier, checkpoint));
  } else if (consistency?.size !== earlier.size) {
    throw new CannotCheck(ifMissing);
  } else if (!(await isConsistent(earlier, checkpoint, consistency.proof))) {
    throw new VerificationError(
      `the tree of ${checkpoint.size} entries does not extend the earlier tree of ${earlier.size}`,
    );
  }
}

export function checkNotShrunk(earlier, checkpoint) {
  if (earlier.size <= checkpoint.size) return;
  throw new VerificationError(
    `it is missing: the earlier checkpoint covers ${earlier.size} entries and this one only ${checkpoint.size}, ` +
      "so the log was rolled back or this is the older of the two",
    checkpoint.size,
  );
}

/** Check that `rootThen`, the root of the log's first `earlier.size` entries, is the one that `earlier` signed. */
export function checkNotRewritten(earlier, rootThen) {
  if (earlier.root === rootThen) return;
  throw new VerificationError(
    `history was rewritten: the first ${earlier.size} entries are not those of the earlier checkpoint, ` +
      "and the log's key signed both",
  );
}

/** Return whether the consistency proof shows `earlier`, which must be no larger, to be the start of `checkpoint`. */
export async function isExtension(earlier, checkpoint, proof) {
  if (earlier.size > 0 && earlier.size < checkpoint.size) return isConsistent(earlier, checkpoint, proof);
  return proof.length === 0 && earlier.root === (await evidentRoot(earlier, checkpoint));
}

/** Return the root that `earlier` must have if its size is 0 or the checkpoint's own, which need no proof. */
function evidentRoot(earlier, checkpoint) {
  return earlier.size ? checkpoint.root : new Frontier().root();
}

async function isConsistent(earlier, checkpoint, proof) {
  // Both roots are rebuilt from the last complete subtree of the old tree.
  let [number, last] = [earlier.size - 1, checkpoint.size - 1];
  while (number % 2) [number, last] = [half(number), half(last)];
  const [start, ...siblings] = number === 0 ? [earlier.root, ...proof] : proof;
  const sides = siblingIsLeft(number, last);
  if (siblings.length !== sides.length) return false;
  let [oldRoot, newRoot] = [start, start];
  for (const [level, sibling] of siblings.entries()) {
    if (sides[level]) oldRoot = await hashChildren(sibling + oldRoot);
    newRoot = await hashChildren(sides[level] ? sibling + newRoot : newRoot + sibling);
  }
  return oldRoot === earlier.root && newRoot === checkpoint.root;
}

/**
 * Return, for each sibling on the path from node `number` up to the root, whether that sibling is on the left.
 * `last` is the number of the last node on the level where the path starts.
 */
function siblingIsLeft(number, last) {
  const sides = [];
  for (; last; [number, last] = [half(number), half(last)]) {
    if (number % 2 || number < last) sides.push(number % 2 === 1); // The last node of a level may have no sibling.
  }
  return sides;
}

function half(number) {
  return Math.floor(number / 2);
}
