"""The few attributes that have a fixed form, and the other ways in which people write them."""

from collections.abc import Callable

from tallystick.errors import InputError, quoted
from tallystick.evidence.events import FLAGS
from tallystick.readers.dates import Dates

_FLAG_WORDS = {
    **dict.fromkeys(("true", "t", "yes", "y", "on", "1", "1.0"), "true"),
    **dict.fromkeys(("false", "f", "no", "n", "off", "0", "0.0"), "false"),
}
_CRUD_WORDS = {
    **dict.fromkeys(("c", "create", "created"), "c"),
    **dict.fromkeys(("r", "read"), "r"),
    **dict.fromkeys(("u", "update", "updated"), "u"),
    **dict.fromkeys(("d", "delete", "deleted"), "d"),
}


def respellers(dates: Dates) -> dict[str, Callable[[str | None], str | None]]:
    """For each attribute that cannot hold just any text: what gives its stored form, or None for absent."""
    return {
        "created": lambda text: dates.to_iso(text) if text and text.strip() else None,
        "crud": _one_of(_CRUD_WORDS, "create, read, update or delete"),
        **dict.fromkeys(FLAGS, _one_of(_FLAG_WORDS, "true or false")),
        **dict.fromkeys(("action", "group.id"), lambda text: text or None),
    }


def _one_of(words: dict[str, str], wanted: str) -> Callable[[str | None], str | None]:
    def respell(text: str | None) -> str | None:
        word = (text or "").strip().lower()
        if word and word not in words:
            raise InputError(f"{quoted(text)} is not {wanted}")
        return words.get(word)

    return respell
