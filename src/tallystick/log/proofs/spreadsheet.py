"""Events as CSV, for people. It proves nothing, and alters text that a spreadsheet would run as a formula."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterator, Sequence

from tallystick.evidence.entries import Entry
from tallystick.evidence.results import arrival_of, to_event
from tallystick.model.events import FIXED_ATTRIBUTES
from tallystick.model.times import format_datetime

# Attributes beyond these share the last column, as JSON.
_MAX_COLUMNS = 1000
# Matches where a formula could start. That includes after a semicolon, tab or line end: a spreadsheet that separates
# cells by semicolons ignores our quotes, and starts a new cell there.
_FORMULA = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[ "\u00a0\u3000]{0,64}[=+\-@\uff1d\uff0b\uff0d\uff20])|^(?=\s)')
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")


def export_csv(entries: Callable[[], Iterator[Entry]]) -> Iterator[bytes]:
    """Yield a header row, and a row for each event. `entries` is called twice: for the columns, and for the rows."""
    names: set[str] = set()
    overflows = is_misdated = False
    for entry in entries():
        is_misdated = is_misdated or arrival_of(entry.leaf) != entry.leaf.received
        for name in entry.values or () if entry.leaf.kind == "event" else ():
            if name in names or name in FIXED_ATTRIBUTES or len(names) < _MAX_COLUMNS:
                names.add(name)
            else:
                overflows = True
    columns = [name for name in FIXED_ATTRIBUTES if name in names] + sorted(names.difference(FIXED_ATTRIBUTES))
    # Where a wrong clock has left `received` too late, a last column says when each event happened.
    last = ["erased", *["other"] * overflows, *["time"] * is_misdated]
    # Without the byte-order mark, Excel reads UTF-8 as the local code page.
    yield "\ufeff".encode() + csv_row(["index", "id", "received", *columns, *last])
    for entry in entries():
        if entry.leaf.kind == "event":
            event = to_event(entry)
            facts = event.to_dict()
            texts = {name: "[erased]" if text is None else text for name, text in event.values.items()}
            cells = [texts.pop(name, "") for name in columns]
            other = json.dumps(texts, ensure_ascii=False) if texts else ""
            erased = ", ".join(facts.get("erased", ()))
            cells += [erased, *[other] * overflows, *([format_datetime(event.time)] if is_misdated else [])]
            yield csv_row([str(event.index), event.id, facts["received"], *cells])


def csv_row(cells: Sequence[str]) -> bytes:
    """Return one CSV line, with control characters escaped and an apostrophe before each possible formula."""
    line = io.StringIO()
    csv.writer(line).writerow(_FORMULA.sub("'", _CONTROL.sub(lambda c: ascii(c[0])[1:-1], cell)) for cell in cells)
    return line.getvalue().encode()
