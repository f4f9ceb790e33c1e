"""Parses ArcSight's Common Event Format, alone or after a syslog header."""

import re

from tallystick.readers.formats.logs import syslog
from tallystick.readers.record import Pairs

_FIELD = r"([^|\\]*(?:\\.[^|\\]*)*)"
_HEADER = re.compile(rf"CEF: ?(\d)\|{_FIELD}\|{_FIELD}\|{_FIELD}\|{_FIELD}\|{_FIELD}\|{_FIELD}(?:\||$)")
_HEADER_NAMES = tuple(
    f"cef.{name}" for name in ("version", "vendor", "product", "product_version", "class", "name", "severity")
)
_KEY = re.compile(r"(?<!\S)([A-Za-z_][\w.\[\]-]{0,99})=", re.ASCII)
_ESCAPE = re.compile(r"\\([\\|=nr])")
_HEADER_ESCAPE = re.compile(r"\\([\\|])")
_MEANINGS = {"n": "\n", "r": "\r"}


def parse(line: str) -> Pairs | None:
    start = line.find("CEF:")
    header = _HEADER.match(line, start) if start >= 0 else None
    envelope = _envelope(line[:start].strip()) if header else None
    if header is None or envelope is None:
        return None
    stray, *extension = _KEY.split(line[header.end() :])
    names = (*envelope[0], *_HEADER_NAMES, "cef.extension", *extension[::2])
    heads = header.groups()
    texts = [text.removesuffix(" ") for text in (stray, *extension[1::2])]
    if "\\" in line:
        heads = tuple(_HEADER_ESCAPE.sub(r"\1", text) for text in heads)
        texts = [_ESCAPE.sub(lambda escape: _MEANINGS.get(escape[1], escape[1]), text) for text in texts]
    return names, [text or None for text in (*envelope[1], *heads, *texts)]


def _envelope(text: str) -> Pairs | None:
    if not text:
        return (), []
    if priority := re.fullmatch(r"<(\d{1,3})>", text):
        return ("syslog.priority",), [priority[1]]
    pairs = syslog.parse(text)
    return pairs and (tuple(f"syslog.{name}" for name in pairs[0]), pairs[1])
