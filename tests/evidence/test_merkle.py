import json
from base64 import b64decode
from hashlib import sha256

import pytest

from tallystick import VerificationError
from tallystick.evidence import merkle


def reference_root(leaves):
    """RFC 6962's definition, with nothing stored."""
    if len(leaves) <= 1:
        return sha256(b"\0" + leaves[0] if leaves else b"").digest()
    half = max(2**power for power in range(len(leaves)) if 2**power < len(leaves))
    return sha256(b"\1" + reference_root(leaves[:half]) + reference_root(leaves[half:])).digest()


class Tree:
    def __init__(self, leaves):
        self.leaves, self.reads, self.frontier = leaves, 0, merkle.Frontier()
        self.nodes = [self.frontier.append(merkle.hash_leaf(leaf)) for leaf in leaves]

    def read(self, level, number):
        self.reads += 1
        return self.nodes[merkle.completing_leaf(level, number)][32 * level :][:32]


TREE = Tree([str(n).encode() for n in range(40)])
ROOTS = [reference_root(TREE.leaves[:size]) for size in range(41)]


def corruptions(proof):
    yield [*proof, bytes(32)]
    for position in range(len(proof)):
        yield proof[:position] + proof[position + 1 :]
        yield [*proof[:position], bytes(32), *proof[position + 1 :]]


def test_the_root_at_every_size_comes_from_stored_nodes():
    assert [merkle.Frontier.load(size, TREE.read).root() for size in range(41)] == ROOTS


@pytest.mark.parametrize("size", range(1, 41))
def test_every_proof_verifies_and_every_corruption_of_it_fails(size):
    head = {"size": size, "root": ROOTS[size]}
    for index in range(size):
        leaf, proof = TREE.read(0, index), merkle.prove_inclusion(index, size, TREE.read)
        merkle.verify_inclusion(leaf, index, proof, **head)
        for bad in corruptions(proof):
            with pytest.raises(VerificationError):
                merkle.verify_inclusion(leaf, index, bad, **head)
        old = {"old_size": index + 1, "old_root": ROOTS[index + 1]}
        proof = merkle.prove_consistency(index + 1, size, TREE.read)
        merkle.verify_consistency(proof, **old, **head)
        for bad in corruptions(proof):
            with pytest.raises(VerificationError):
                merkle.verify_consistency(bad, **old, **head)


def test_proofs_and_appends_read_logarithmically_many_nodes():
    tree = Tree([b""] * (2**14 - 1))
    merkle.prove_inclusion(5, 2**14 - 1, tree.read)
    merkle.prove_consistency(5, 2**14 - 1, tree.read)
    merkle.Frontier.load(2**14 - 1, tree.read)
    assert tree.reads <= 5 * 14


def test_there_is_no_proof_outside_the_tree():
    with pytest.raises(ValueError, match="no leaf"):
        merkle.prove_inclusion(3, 3, TREE.read)
    with pytest.raises(ValueError, match="no consistency proof"):
        merkle.prove_consistency(0, 3, TREE.read)


@pytest.mark.parametrize("kind", ["inclusion", "consistency"])
def test_rfc6962_vectors(shared, kind):
    leaves = ["", "00", "10", "2021", "3031", "40414243", "5051525354555657", "606162636465666768696a6b6c6d6e6f"]
    tree = Tree([bytes.fromhex(leaf) for leaf in leaves])
    paths = sorted((shared / "vectors/rfc6962" / kind).rglob("*.json"))
    assert len(paths) == 98
    for path in paths:
        case = json.loads(path.read_text())
        proof = [b64decode(digest) for digest in case["proof"] or []]
        try:
            if kind == "inclusion":
                place = case["leafIdx"], case["treeSize"]
                merkle.verify_inclusion(
                    b64decode(case["leafHash"]), place[0], proof, size=place[1], root=b64decode(case["root"])
                )
            else:
                place = case["size1"], case["size2"]
                old_root, root = b64decode(case["root1"]), b64decode(case["root2"])
                merkle.verify_consistency(proof, old_size=place[0], old_root=old_root, size=place[1], root=root)
        except VerificationError:
            assert case["wantErr"], path
        else:
            assert not case["wantErr"], path
            assert getattr(merkle, f"prove_{kind}")(*place, tree.read) == proof, path
