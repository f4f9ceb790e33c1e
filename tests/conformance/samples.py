"""What the cases are made of: small signed logs, and a file with its verdict."""

import copy
import io
import random
from dataclasses import dataclass, field
from functools import cache

from tallystick import InputError, VerificationError, verify
from tallystick.evidence import merkle
from tallystick.evidence.reading import DocumentReader
from tests.helpers import independent
from tests.helpers.independent import KEY, canonical, erasure, item_hash, marker, sign

VERIFIED, UNCHECKED = ("verified", None), ("unchecked", None)
AWKWARD = {"fields.größe": "100% e\u0301 \0\x7f\u2028\ufffd", "\uff5e": "", "😀": "**REDACTED**", "": '"\\', "7": "😀"}
AWKWARD |= {"__proto__": "p", "constructor": "c"}
SALT = "0" * 32


def failed(index=None):
    return "failed", index


@dataclass
class Case:
    name: str
    data: bytes = field(repr=False)
    expected: tuple | None
    since: bytes | None = field(default=None, repr=False)
    key: str = KEY
    witnesses: tuple[str, ...] = ()

    def in_python(self, verify=verify):
        """The verdict, the entry at fault, and the report."""
        try:
            since = None if self.since is None else _earlier(self.since)
            return *VERIFIED, verify(io.BytesIO(self.data), key=self.key, since=since, witnesses=self.witnesses)
        except VerificationError as error:
            return *failed(error.index), None
        except InputError:
            return *UNCHECKED, None


def _earlier(data):
    """Read an earlier checkpoint as the command does.

    JSON that is no object becomes {}, because `verify` would take null for no checkpoint and a string for a note.
    """
    reader = DocumentReader(io.BytesIO(data))
    return reader.note() or (document if isinstance(document := reader.first(), dict) else {})


def case(name, content, expected, since=None, key=KEY, witnesses=()):
    return Case(name, as_bytes(content), expected, None if since is None else as_bytes(since), key, witnesses)


def as_bytes(content):
    if isinstance(content, dict | list):
        content = text_of(content)
    return content if isinstance(content, bytes) else content.encode(errors="surrogatepass")


def text_of(lines):
    return "".join(canonical(line) + "\n" for line in (lines if isinstance(lines, list) else [lines]))


def entry(texts, **leaf):
    """Return an entry with fixed salts, so that a seed always gives the same files."""
    values = {name: [random.Random(name + text).randbytes(16).hex(), text] for name, text in texts.items()}
    return {"leaf": {"kind": "event", "tenant": 0, "received": 1, "item": item_hash(values), **leaf}, "values": values}


def fixed_erasure(ranges, **leaf):
    return entry({name: text for name, (_, text) in erasure(ranges)["values"].items()}, kind="erasure", **leaf)


def event(group="acme", **leaf):
    texts = {"action": "user.login", "actor.id": "u-17", "created": "2026-03-02T08:00:00Z", "group.id": group}
    return entry(texts, **{"tenant": {"acme": 1, "globex": 2}[group], **leaf})


def blank(line, *names):
    line["values"].update({name: marker(line["values"][name]) for name in names})
    return line


def drop(line):
    return line | {"values": None}


class Signed:
    """Entries, honest or not, and each kind of evidence that the key holder could make of them."""

    def __init__(self, entries):
        self.header, *self.entries = independent.export(entries)
        self.size = len(self.entries)

    def _node(self, level, number):
        return independent.root([line["leaf"] for line in self.entries[number << level : number + 1 << level]])

    def checkpoint(self, size=None):
        return Signed(self.entries[:size]).header["checkpoint"]

    def consistency(self, since):
        if not since:
            return None
        return {"size": since, "proof": [node.hex() for node in merkle.prove_consistency(since, self.size, self._node)]}

    def proven(self, index):
        proof = merkle.prove_inclusion(index, self.size, self._node)
        return copy.deepcopy(self.entries[index]) | {"proof": [node.hex() for node in proof]}

    def export(self):
        return copy.deepcopy([self.header, *self.entries])

    def group(self, since=None, **claims):
        own = [self.proven(line["leaf"]["index"]) for line in self.entries if line["leaf"]["tenant"] == 1]
        head = self.checkpoint()
        statement = {"type": "tallystick/group/1", "group": "acme", "tenant": 1, "count": len(own)}
        statement |= {name: head[name] for name in ("origin", "size", "root")} | claims
        header = {"format": "tallystick/group-export/1", "checkpoint": head, "statement": sign(statement)}
        return [header | {"consistency": self.consistency(since)}, *own]

    def proof(self, index=2, since=None):
        consistency = {"consistency": self.consistency(since)} if since else {}
        return [{"format": "tallystick/proof/1", "checkpoint": self.checkpoint(), **self.proven(index), **consistency}]

    def page(self, entries, erasures=(), since=None):
        proven = {"entries": list(map(self.proven, entries)), "erasures": list(map(self.proven, erasures))}
        return {"checkpoint": self.checkpoint(), "consistency": self.consistency(since), **proven}


@cache
def sample():
    """Acme has entries 0, 2, 4, 5 and 7."""
    return Signed(
        [
            blank(event(), "actor.id"),
            event("globex"),
            event(),
            entry({"action": "odd", **AWKWARD}),
            drop(event()),
            fixed_erasure([(["actor.id", "source_ip"], [0, 0]), (None, [2, 2])], tenant=1, received=2),
            entry({"key": "example.com/former+name"}, kind="key", received=2),
            event(received=3),
        ]
    )


def kinds():
    """Each kind of file, the place in it of entry 2, and the index that a malformed line there is given."""
    return [("export", sample().export, 3, 2), ("group", sample().group, 2, None), ("proof", sample().proof, 0, None)]
