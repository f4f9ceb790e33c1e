"""What counts as a word, and as the same word, in a search and in an erasure.

Search terms are stored, and an erasure has to derive them again to remove them. So `words` must
give the same answer under every Python, and uses the frozen Unicode 3.2 tables that all of them
carry. A later character, such as an emoji, is a word by itself. Changing any of this takes a
migration that rebuilds the index.
"""

import re
import unicodedata
from collections.abc import Callable
from unicodedata import ucd_3_2_0 as frozen

# Scripts that put no space between a word and what follows it. Each character counts as a word,
# and a run of them is found as a phrase: Thai and Lao, Myanmar, Khmer, kana, Han, Hangul.
UNSPACED = re.compile(
    "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005-\u3007\u3040-\u30ff\u3400-\u9fff\uac00-\ud7a3\uf900-\ufaff"
    "\U00020000-\U0003ffff]"
)
_VARIATION = re.compile("[\u034f\u180b-\u180d\ufe00-\ufe0f\U000e0100-\U000e01ef]")
_ASCII_WORD = re.compile(r"[a-z0-9]+")
_PLAIN_PUNCTUATION = str.maketrans("\u2018\u2019\u02bc\u2010\u2012\u2013\u2212", "'''----")


class _CharacterMap(dict[int, str]):
    """A table for `str.translate` that applies a rule to each character on first use, and caches the result."""

    def __init__(self, rule: Callable[[str], str]) -> None:
        self._rule = rule

    def __missing__(self, code: int) -> str:
        result = self._rule(chr(code))
        if code < 0x20000:  # Higher code points are not cached, which bounds the table's size.
            self[code] = result
        return result


@_CharacterMap
def _known(character: str) -> str:
    """Remove an invisible character, and put spaces around one that Unicode 3.2 does not have."""
    if character == "\u00ad" or frozen.category(character) == "Cf" or _VARIATION.match(character):
        return ""
    return f" {character} " if frozen.category(character) == "Cn" else character


@_CharacterMap
def _folded(character: str) -> str:
    return character if frozen.category(character) == "Cn" else character.casefold()


@_CharacterMap
def _spaced(character: str) -> str:
    """Turn a separator into a space, and put spaces around a character of a script that is written without them."""
    category = frozen.category(character)
    if category != "Cn" and category[0] not in "LNM":
        return " "
    return f" {character} " if UNSPACED.match(character) else character


@_CharacterMap
def _visible(character: str) -> str:
    return "" if unicodedata.category(character) == "Cf" or _VARIATION.match(character) else character


def words(text: str) -> list[str]:
    """Return the runs of letters and digits in the text, with their case and Unicode spelling normalised."""
    if text.isascii():
        return _ASCII_WORD.findall(text.lower())
    text = frozen.normalize("NFKD", text.translate(_known)).translate(_folded)
    text = frozen.normalize("NFKC", _one_i(text))
    return [word for word in text.translate(_spaced).split(" ") if word]


def fold(text: str) -> str:
    """Return the text as an erasure compares it. That is never stored, so it may use the latest Unicode tables."""
    if not text.isascii():
        text = unicodedata.normalize("NFKD", text.translate(_visible)).casefold()
        text = unicodedata.normalize("NFKC", _one_i(text)).translate(_PLAIN_PUNCTUATION)
    return " ".join(text.lower().split())


def _one_i(text: str) -> str:
    """Fold the dotless and dotted i into a plain i.

    Turkish pairs I with a dotless i, and i with a dotted I, so all four must compare as equal.
    """
    return text.replace("\u0131", "i").replace("i\u0307", "i")
