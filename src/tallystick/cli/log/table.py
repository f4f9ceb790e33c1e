"""Formats events as a table for the terminal."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING

from tallystick.cli.output import printable

if TYPE_CHECKING:
    from tallystick import Event

_ERASED = "[erased]"

_HEADINGS = ("TIME (UTC)", "ACTOR", "ACTION", "TARGET", "GROUP", "ID")
_WIDEST = 40
_SAMPLE = 500  # Only this many rows decide the column widths, so that a long table can stream.


def event_table(events: Iterable["Event"]) -> Iterator[str]:
    """Yield the table's lines. With no events there are none, not even the headings."""
    from rich.cells import cell_len, set_cell_size

    def fitted(text: str) -> str:
        text = printable(text[: 4 * _WIDEST])
        return text if cell_len(text) <= _WIDEST else set_cell_size(text, _WIDEST - 1) + "…"

    rows = ([fitted(cell) for cell in _cells(event)] for event in events)
    sample = [list(_HEADINGS), *islice(rows, _SAMPLE)]
    if len(sample) == 1:
        return
    widths = [max(map(cell_len, column)) for column in zip(*sample, strict=True)]
    for row in chain(sample, rows):
        yield "  ".join(cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)).rstrip()


def _cells(event: "Event") -> list[str]:
    def shown(*names: str) -> str:
        name = next((name for name in names if name in event.values), None)
        text = "-" if name is None else event.values[name]
        return _ERASED if text is None or event.dropped else text

    if event.kind == "erasure":
        middle = [shown("by"), f"erasure: {shown('reason')}", "-", "-"]
    elif event.kind == "key":
        middle = ["-", "key rotation", shown("key"), "-"]
    else:
        middle = [
            shown("actor.id", "actor.name"),
            shown("action"),
            shown("target.id", "target.name"),
            shown("group.id"),
        ]
    return [event.time.isoformat(" ")[:19], *middle, event.id]
