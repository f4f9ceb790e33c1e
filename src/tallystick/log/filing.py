"""What search knows of an entry. This is stored: changing it takes a migration that rebuilds the index."""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from hashlib import blake2b

from tallystick.errors import InputError
from tallystick.evidence.entries import Entry
from tallystick.evidence.events import FLAGS
from tallystick.evidence.shapes import Names, per_shape
from tallystick.evidence.times import parse_time
from tallystick.log.words import words
from tallystick.store.protocol import Filing, Shelf

# These have a term for the whole value, so the index alone answers a search for one.
EXACTLY_FILED = ("action", "crud", "actor.id", "target.id", "source_ip", "external_id", *FLAGS)
WORDLESS = frozenset({"created", "crud", "erases", *FLAGS})
MAX_TERM = 64
SHELVES = {"event": Shelf.EVENT.value, "erasure": Shelf.ERASURE.value, "key": Shelf.KEY.value}

_EMPTY_HASH = blake2b(digest_size=10)  # Copying it is quicker than making one.
_LONG_RUN = re.compile(rf"(?<![A-Za-z0-9])[A-Za-z0-9]{{{MAX_TERM + 1}}}")


def file_entry(entry: Entry) -> Filing:
    return Filing(shelf_of(entry), time_of(entry), searchable_text(entry.texts()))


def searchable_text(texts: Mapping[str, str]) -> str:
    worded, exact, has_artifacts = _roles(tuple(texts))
    parts = list(map(texts.__getitem__, worded))
    if max(map(len, parts), default=0) > MAX_TERM:
        parts = [*map(_terms_of, parts), *(exact_term(name, texts[name]) for name in exact)]
    else:
        if not "".join(parts).isascii():
            parts = [part if part.isascii() else _recent_terms_of(part) for part in parts]
        parts += map(_recent_exact_term, exact, map(texts.__getitem__, exact))
    if has_artifacts:
        for algorithm, value in artifact_digests(texts):
            parts += artifact_term(algorithm), artifact_term(algorithm, value)
    return " ".join(parts)


@per_shape
def _roles(names: Names) -> tuple[list[str], list[str], bool]:
    worded = [name for name in names if name not in WORDLESS]
    return worded, [name for name in EXACTLY_FILED if name in names], any(n.startswith("artifacts.") for n in names)


def _terms_of(text: str) -> str:
    """ASCII goes as it is, since a store splits it just as `words` would."""
    if text.isascii() and not _LONG_RUN.search(text):
        return text
    return " ".join([word[:MAX_TERM] for word in words(text)])


def searchable(texts: Mapping[str, str]) -> list[str]:
    return [text for name, text in texts.items() if name not in WORDLESS]


def exact_term(attribute: str, text: str) -> str:
    # No word can begin with the section sign.
    digest = _EMPTY_HASH.copy()
    digest.update(f"{attribute}={text}".encode())
    return "§" + digest.hexdigest()


# For short texts only. Actions, actors and addresses recur.
_recent_terms_of, _recent_exact_term = lru_cache(maxsize=1024)(_terms_of), lru_cache(maxsize=8192)(exact_term)


def artifact_digests(texts: Mapping[str, str]) -> list[tuple[str, str]]:
    """(algorithm, value) for each digest of each artifact."""
    paths = ((name.split(".", 3), text) for name, text in texts.items() if name.startswith("artifacts."))
    return [(path[3], text) for path, text in paths if len(path) == 4]


def artifact_term(algorithm: str, value: str = "") -> str:
    """At least as coarse as the scheme's matching, which reads dirHash1 as dirHash and hex in either case."""
    algorithm = "dirHash" if algorithm == "dirHash1" else algorithm
    return exact_term(f"artifact:{algorithm}", value.encode().lower().decode())


def shelf_of(entry: Entry) -> Shelf:
    return Shelf.ERASED if entry.values is None else Shelf(SHELVES[entry.leaf.kind])


def time_of(entry: Entry) -> int:
    """When it happened: `created`, or failing that when the log received it."""
    created = entry.values and entry.values.get("created")
    if isinstance(created, tuple):
        with suppress(InputError):  # Only an edited row gets here, and verification reports that.
            return parse_time(created[1])
    return entry.leaf.received
