"""What an artifact is checked against: the subjects of a document, each with a DigestSet."""

from collections.abc import Mapping
from typing import NamedTuple


class Subject(NamedTuple):
    """One subject of a Statement, one line of a checksum list, or a bare DigestSet."""

    digests: Mapping[str, str]
    name: str | None = None
    place: str = ""
    """Where it is in its document, such as `line 3`."""
    guessed: bool = False
    """Whether `digests` has one value under several algorithms, because the document does not say which it is."""


class Document(NamedTuple):
    subjects: list[Subject]
    signed: bool = False
    is_list: bool = False
    """Whether it is a checksum list, in which names matter."""
