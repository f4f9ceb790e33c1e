"""The conversion of an entry to a row of the entries table, and back.

An entry's values take two columns. `texts` is a JSON object of attribute -> text, with null for an erased value.
`salts` has, in the same order, the 16-byte salt of each text or the 32-byte digest of each marker. Both columns are
NULL once the item is dropped.
"""

from operator import mod
from typing import Any

import msgspec

from tallystick.errors import VerificationError
from tallystick.evidence.entries import Entry, Leaf
from tallystick.evidence.items import MARKER_PREFIX, Value
from tallystick.model.batches import ColumnGroup
from tallystick.model.shapes import Names, per_shape
from tallystick.store.protocol import IndexRecord, Packed

_TEXTS = msgspec.json.Decoder(dict[str, str | None])
_INTACT_TEXTS = msgspec.json.Decoder(dict[str, str])
_ENCODER = msgspec.json.Encoder()


def pack(entry: Entry, record: IndexRecord) -> Packed:
    return (*_pack_leaf(entry.leaf), int(record.category), record.time, *pack_values(entry), record.terms)


def pack_all_texts(table: ColumnGroup) -> list[str]:
    """Return the column `texts` for each of these new events, exactly as `pack_values` would write it."""
    escaped = table.columns
    if b"\\" in _ENCODER.encode(escaped):
        escaped = [list(map(_escaped, texts)) if b"\\" in _ENCODER.encode(texts) else texts for texts in escaped]
    return list(map(mod, table.by_event(_template), zip(*escaped, strict=True)))


@per_shape
def _template(names: Names) -> str:
    """Return the JSON object for these names as a %-format, with a place for each escaped text."""
    return _ENCODER.encode({name.replace("%", "%%"): "%s" for name in names}).decode()


def _escaped(text: str) -> str:
    return _ENCODER.encode(text)[1:-1].decode()


def _pack_leaf(leaf: Leaf) -> tuple[int, bytes, str, int, int, int, bytes]:
    return (
        leaf.index,
        bytes.fromhex(leaf.id),
        leaf.kind,
        leaf.received,
        leaf.tenant,
        leaf.seq,
        bytes.fromhex(leaf.item),
    )


def pack_values(entry: Entry) -> tuple[bytes | None, str | None]:
    """Return the columns `salts` and `texts`."""
    if entry.values is None:
        return None, None
    salts, texts = [], dict[str, str | None]()
    for name, value in entry.values.items():
        salt, texts[name] = (value.removeprefix(MARKER_PREFIX), None) if isinstance(value, str) else value
        salts.append(salt)
    return bytes.fromhex("".join(salts)), _ENCODER.encode(texts).decode()


def unpack(row: tuple[Any, ...]) -> Entry:
    """Decode a row into an entry, or raise VerificationError.

    The text columns must come as bytes, so that invalid UTF-8 fails here, where the entry can be named, and not in the
    driver.
    """
    index, entry_id, kind, received, tenant, seq, item, salts, texts = row[:9]
    try:
        leaf = {
            "v": 1,
            "index": index,
            "id": entry_id.hex(),
            "kind": kind.decode(),
            "received": received,
            "tenant": tenant,
            "seq": seq,
            "item": item.hex(),
        }
        dropped = salts is None and texts is None
        return Entry(msgspec.convert(leaf, Leaf), None if dropped else _unpack_values(salts.hex(), texts))
    except (msgspec.DecodeError, ValueError, TypeError, AttributeError):
        raise VerificationError("its row in the database was changed, and no longer decodes", index) from None


def unpack_exactly(row: tuple[Any, ...]) -> Entry:
    """Decode a row as `unpack` does, and also check that `texts` is byte for byte what the log would write.

    Decoding alone overlooks some edits, such as an erased text that was put back under a repeated key.
    """
    entry = unpack(row)
    if (pack_values(entry)[1] or "").encode() != (row[8] or b""):
        entry.verify_item()  # If a value was changed, that is the more useful error.
        raise VerificationError("its row in the database is not as the log wrote it", entry.leaf.index)
    return entry


def weight_of_row(row: tuple[Any, ...]) -> int:
    """Estimate the memory that a row takes once it is decoded, whatever its columns have become."""
    salts, texts = row[7:9]
    return 2 * (len(texts or b"") + (len(salts) if isinstance(salts, (bytes, str)) else 0))


def intact_texts(salts: bytes | None, texts: bytes | None) -> dict[str, str] | None:
    """Return the texts of a row that has no blank and is exactly as the log writes it, and None for any other."""
    try:
        found = _INTACT_TEXTS.decode(texts or b"")
    except (msgspec.DecodeError, ValueError):
        return None
    return found if _ENCODER.encode(found) == texts and len(salts or b"") == 16 * len(found) else None


def _unpack_values(salts: str, texts: bytes) -> dict[str, Value]:
    values: dict[str, Value] = {}
    end = 0
    for name, text in _TEXTS.decode(texts).items():
        start, end = end, end + (64 if text is None else 32)
        values[name] = MARKER_PREFIX + salts[start:end] if text is None else (salts[start:end], text)
    if end != len(salts):
        raise ValueError("the salts do not fit the texts")
    return values
