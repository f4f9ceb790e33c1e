"""The JSON layout of exports and proofs, as "Files" in docs/format.md defines it.

The structs refuse unknown members, since no signature would cover them. Some also describe answers of the native API,
so their docstrings appear in its OpenAPI document.
"""

from collections.abc import Sequence
from typing import Annotated, Any

import msgspec

from tallystick.errors import InputError, VerificationError, quoted
from tallystick.evidence.entries import Count, Entry, Hex32, Leaf, Millis
from tallystick.evidence.items import Value

MAX_WITNESSES = 32


class Consistency(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A consistency proof: it shows that the tree of the first `size` entries is the start of a later tree."""

    size: Count
    proof: list[Hex32]


class Witnessed(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A checkpoint that a witness cosigned, as a signed note, and the consistency proof from it to the file's own."""

    note: str
    proof: list[Hex32]


AllWitnessed = Annotated[list[Witnessed], msgspec.Meta(max_length=MAX_WITNESSES)]


class ProvenEntry(Entry, frozen=True, forbid_unknown_fields=True):
    """An entry with its inclusion proof."""

    proof: list[Hex32]


class Header(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True, tag_field="format"):
    """The first JSON value of a file. Its `format` member selects the subclass, and its checkpoint is not verified."""

    checkpoint: dict[str, Any]


class ExportHeader(Header, frozen=True, tag="tallystick/export/1"):
    """The first line of a full export. Each further line is an `Entry`."""

    witnessed: AllWitnessed = []


class GroupHeader(Header, frozen=True, tag="tallystick/group-export/1"):
    """The first line of a group's export, with the signed group statement. Each further line is a `ProvenEntry`."""

    statement: dict[str, Any]
    consistency: Consistency | None = None
    witnessed: AllWitnessed = []


class PeriodHeader(Header, frozen=True, tag="tallystick/period-export/1"):
    """The first line of a period's export. Each further line is a `ProvenEntry`.

    `before` and `after` are the period's neighbours, without their values. Only a group's has a `statement`.
    """

    start: Millis
    until: Millis
    statement: dict[str, Any] | None
    before: ProvenEntry | None
    after: ProvenEntry | None
    consistency: Consistency | None = None
    witnessed: AllWitnessed = []


class Proof(Header, frozen=True, tag="tallystick/proof/1"):
    """A single event's proof: its leaf and values, a signed checkpoint, and the inclusion proof that connects them."""

    leaf: Leaf
    values: dict[str, Value] | None
    proof: list[Hex32]
    consistency: Consistency | None = None
    witnessed: AllWitnessed = []


class Summary(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What a certificate's entries say: how many values went from how many events, when and why.

    `held` is how many matches a legal hold kept. `reason` is None if it has been erased since.
    """

    values: Count
    events: Count
    held: Count
    time: str
    reason: str | None


class Certificate(Header, frozen=True, tag="tallystick/certificate/1"):
    """The evidence that a person was forgotten: the entries that record it, with their proofs, and their summary."""

    summary: Summary
    entries: list[ProvenEntry]
    witnessed: AllWitnessed = []


AnyHeader = ExportHeader | GroupHeader | PeriodHeader | Proof | Certificate

_HEADERS: dict[object, type[AnyHeader]] = {
    model.__struct_config__.tag: model for model in (ExportHeader, GroupHeader, PeriodHeader, Proof, Certificate)
}
_ENCODER = msgspec.json.Encoder(order="sorted")


def format_line(document: object) -> bytes:
    """Encode a header, an entry or a proof as one line of JSON with sorted keys."""
    return _ENCODER.encode(document) + b"\n"


def to_hex(proof: Sequence[bytes]) -> list[str]:
    return [digest.hex() for digest in proof]


def from_hex(proof: Sequence[str]) -> list[bytes]:
    return [bytes.fromhex(digest) for digest in proof]


def parse_header(document: object) -> AnyHeader:
    """Return the header of the format that the document names, checking only its shape.

    A missing or unknown format raises InputError. A malformed header of a known format raises VerificationError.
    """
    name = document.get("format") if isinstance(document, dict) else None
    if not isinstance(name, str):
        raise InputError("this is not a Tallystick export or proof: it names no format")
    if name not in _HEADERS:
        raise InputError(f"the format {quoted(name)} is unknown to this version of Tallystick")
    try:
        return msgspec.convert(document, _HEADERS[name])
    except msgspec.ValidationError as error:
        raise VerificationError(f"the file is malformed: {quoted(str(error))}") from None
