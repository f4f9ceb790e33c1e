"""An access report as a file: JSON, or an HTML page with no script, which loads nothing."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from html import escape
from typing import Any

Facts = Mapping[str, Any]

_PARTS = {"actor": "You did this", "target": "This was about you", "mentioned": "This mentions you"}
_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Your data in the audit log</title>
<style>
:root { color-scheme: light dark; font: 1rem/1.5 system-ui, sans-serif }
body { max-width: 50rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
section { border-top: 1px solid #8886; padding: 0.75rem 0; break-inside: avoid }
h2 { font-size: 1rem; margin: 0 }
section p { margin: 0 0 0.5rem }
section p, dt { color: light-dark(#555, #aaa) }
dl { display: grid; grid-template-columns: min(14rem, 35%) minmax(0, 1fr); gap: 0.125rem 1rem; margin: 0 }
dd { margin: 0; white-space: pre-wrap; overflow: clip }
</style>
<h1>Your data in the audit log</h1>
"""


def as_json(about: Facts, events: Iterable[Facts]) -> Iterator[str]:
    """Yield the parts of one JSON object: the members of `about`, and `events`, one a line."""
    yield json.dumps(about, ensure_ascii=False).removesuffix("}") + ', "events": ['
    for number, event in enumerate(events):
        yield ("," if number else "") + "\n" + json.dumps(event, ensure_ascii=False)
    yield "\n]}\n"


def as_html(about: Facts, events: Iterable[Facts]) -> Iterator[str]:
    yield _HEAD
    count = f"{about['count']:,} event{'s' * (about['count'] != 1)}"
    yield (
        f"<p>On {_time(about['made'])}, the log {_text(about['origin'])} had {count} by you, about you or "
        f"mentioning you. It knows you by the id {_text(about['actor'])}.</p>\n"
        f"<p>{_text(about['withheld'])} stands where a value would identify somebody else. Of an event that only "
        "mentions you, this page shows what happened and the mention.</p>\n"
    )
    for event in events:
        values = dict(event["values"])
        action = values.pop("action", "A record of the log")
        rows = "".join(f"<dt>{_text(name)}</dt><dd>{_text(text)}</dd>" for name, text in values.items())
        yield (
            f"<section><h2>{_text(action)}</h2><p>{_PARTS[event['part']]}, {_time(event['time'])}</p>"
            f"<dl>{rows}</dl></section>\n"
        )
    yield "</html>\n"


# A file's ending -> what writes it.
FORMATS: dict[str, Callable[[Facts, Iterable[Facts]], Iterator[str]]] = {
    ".json": as_json,
    ".html": as_html,
    ".htm": as_html,
}


def _text(text: str) -> str:
    """Return users' text as HTML, isolated so that its direction cannot reorder what stands beside it."""
    return f"<bdi>{escape(text)}</bdi>"


def _time(iso: str) -> str:
    return escape(f"{iso[:10]} {iso[11:19]} UTC")
