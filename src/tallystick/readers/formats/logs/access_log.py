"""Parses the common and combined log formats of Apache and nginx, with or without a virtual host and proxies."""

import re

from tallystick.readers.record import Pairs

_QUOTED = r'"([^"\\]*(?:\\.[^"\\]*)*)"'
_LINE = re.compile(
    r"([^\[]{5,1000}) \[(\d\d/[A-Z][a-z]{2}/\d{4}:\d\d:\d\d:\d\d(?:\.\d{1,9})? [+-]\d{4})\]"
    rf" {_QUOTED} (\d{{3}}|-) (\d+|-)(?: {_QUOTED} {_QUOTED})?(?: (.*))?",
    re.ASCII,
)
_HOST = re.compile(r"[\w.:%-]+", re.ASCII)
_ADDRESS = re.compile(r'"?(?:\d+\.\d+\.\d+\.\d+|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*)[,"]?')
_REQUEST = re.compile(r"([A-Z][A-Z_-]{1,19}) (/[^?]*?|[^?\s]+)(?:\?(.*?))?(?: (HTTP/[\d.]{1,5}))?")
_NAMES = (
    *("virtual_host", "client", "proxies", "ident", "user", "time", "method", "path", "query", "protocol", "request"),
    *("status", "bytes", "referer", "user_agent", "extra"),
)


def parse(line: str) -> Pairs | None:
    found = _LINE.fullmatch(line)
    if found is None:
        return None
    head, time, request, *rest = found.groups()
    words = head.split(" ")
    is_virtual = len(words) > 3 and not _ADDRESS.fullmatch(words[0]) and bool(_ADDRESS.fullmatch(words[1]))
    virtual_host = words.pop(0) if is_virtual else None
    # The last two words are the ident and the user, unless the user's name has spaces.
    end = next((n for n in range(1, len(words) - 2) if not _ADDRESS.fullmatch(words[n])), len(words) - 2)
    hosts = [word.strip(',"') for word in words[:end]]
    if not hosts or not _HOST.fullmatch(hosts[0]) or (virtual_host and not _HOST.fullmatch(virtual_host)):
        return None
    parts = _REQUEST.fullmatch(request)
    values = [
        *(virtual_host, hosts[0], ", ".join(hosts[1:]), words[end], " ".join(words[end + 1 :]), time),
        *((*parts.groups(), None) if parts else (None, None, None, None, request)),
        *rest,
    ]
    return _NAMES, [None if value in ("", "-", '""', '"-"') else value for value in values]
