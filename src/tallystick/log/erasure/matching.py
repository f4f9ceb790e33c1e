"""Finding a text inside values, however a program has escaped it, and never as part of something longer.

`WholeWord` looks for one text, and `Finder` for any number of them in one pass. Both compare folded text, in which
case, Unicode spelling, invisible characters and the kind of white space make no difference. Nothing here is stored, so
unlike the search index it uses the running Python's Unicode tables.
"""

import html
import re
import string
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import groupby
from typing import Generic, Literal, TypeVar

from tallystick.log.search.tokenizer import UNSPACED, fold

# What a text is decides which neighbours make it part of something longer. `form_of` tells the first three apart.
Form = Literal["email", "number", "address", "name", "handle", "phone", "word"]

T = TypeVar("T")

EMAIL = re.compile(r"(?<![\w.+'-])[\w.+'-]{1,64}@[\w-]{1,63}(?:\.[\w-]{1,63})+")

# Escapes are undone this many times over, as for a URL in JSON text that is itself in JSON text.
_LAYERS = 3
_MAY_BE_ESCAPED = re.compile("[%\\\\&\u200b]")
_PERCENT = re.compile(r"(?:%[0-9a-fA-F]{2})+|(?:%u[0-9a-fA-F]{4})+")
_BACKSLASH = re.compile(
    r"(?:\\u[0-9a-fA-F]{4})+|(?:\\x[0-9a-fA-F]{2})+|(?:\\[0-3][0-7]{2})+"
    r"|\\U00[01][0-9a-fA-F]{5}|\\u\{[0-9a-fA-F]{1,5}\}|\\[nrtbfv0\W]"
)
_ENTITY = re.compile(r"&(?:#[0-9]{1,7}|#[xX][0-9a-fA-F]{1,6}|[A-Za-z][A-Za-z0-9]{1,31});")

_SEPARATORS = (string.punctuation + " ").encode()
_INNER_SEPARATORS = re.compile(rf"(?<=[^\W_])([{re.escape(_SEPARATORS.decode())}]+)(?=[^\W_])")
_LETTER, _ALNUM = r"[^\W\d_]", r"[^\W_]"
# Form -> the patterns which, matched at a text's start and at its end, show that it runs on through punctuation.
_RUNS_ON = {
    form: (re.compile(before), re.compile(after))
    for form, (before, after) in {
        # b'...' and u'...' are Python's quotes, and not the o' of o'brien@.
        "email": (rf"(?<={_ALNUM}[._+'-])(?<!\b[bu]')", rf"[.-]{_ALNUM}"),
        "flattened email": (rf"(?<={_ALNUM}[._+-])", rf"[_-]{_ALNUM}"),
        "address": (r"(?<=\d\.)", r"\.\d{1,3}(?!\d)"),  # Some programs write a port after a dot.
        "IPv6 address": (r"(?<=[0-9a-f:]:)(?<![g-z].:)", r"::?[0-9a-f]"),
        "name": (rf"(?<={_LETTER}-)", rf"-{_LETTER}|@"),
        "handle": (rf"(?<={_ALNUM}[.-])", rf"[.@-]{_ALNUM}"),
    }.items()
}
_DATE = r"(?<!\d)(?:\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/]\d\d?[-/]\d\d(?:\d\d)?)(?!\d)"
UUID = re.compile("[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_MONTH = (
    r"\b(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may(?![ ][a-z])|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\b"
)
# A number inside one of these is not that number. Each is tried by itself, since they overlap.
_COMPOUNDS = [
    re.compile(pattern)
    for pattern in (
        r"\d+(?:\.\d+)+(?:[-+:/]\d+)?|(?<!\w)\.\d+",  # A decimal, a version, or an IPv4 address with its port.
        r"(?<![\d,\[])\d+,\d\d?(?![\d,])|(?<![\d,\[])\d{1,3}(?:,\d{3})+(?!\d)",  # A decimal comma, and thousands.
        rf"{_DATE}|(?<!\d)(?:19|20)\d\d-[01]\d(?!\d)|(?<![\w/])\d\d?/\d\d?(?![\w/])|\d+ ?[年月日時时分秒년월일]",
        r"(?<!\d)\d\d?(?::\d\d)+(?:,\d+)?(?!\d)",  # A time.
        r"(?<!\d)\d\d?\.? (?:de )?[^\W\d]{3,10}\.?,? (?:de )?(?:19|20)\d\d(?!\d)",  # A date, in any language.
        r":\d\d(?:\.\d+)? ?[+-]\d{2,4}|\d\d? ?[ap]m\b",  # A time's offset, and an hour.
        rf"(?:\d\d?(?:st|nd|rd|th|\.)?[ /-])?{_MONTH}\.?(?:[ /-]\d{{1,4}}(?:st|nd|rd|th)?(?:,? \d{{4}})?)?",
        r"\d+(?:\.\d+)*\.x\b|\d+(?:\.\d+)+[-+][a-z]+[.-]\d+",  # A version such as 17.x or 1.2.0-rc.17.
        UUID.pattern,
        r"(?<![\w:])[0-9a-f:]*(?:::|(?::[0-9a-f]{1,4}){5})[0-9a-f:]*(?:\]:\d+|/\d+)?",  # An IPv6 or MAC address.
        r"%[0-9a-f]{2}|&#\d+;|\\[0-3][0-7]{2}",  # An escape.
    )
]
_COMPOUND_REACH = 48  # No compound that matters reaches further than this from a number inside it.


def spellings(text: str) -> list[str]:
    """Return the text folded, and also what each way of undoing its escapes gives.

    Each kind of escape is undone by itself, and the text as it stands is kept too. What looks like an escape may be
    none, as in a Windows path.
    """
    if not _MAY_BE_ESCAPED.search(text):
        return [fold(text)]
    found, latest = {text}, {text}
    for _ in range(_LAYERS):
        latest = {plain for escaped in latest for plain in _unescaped(escaped)} - found
        found |= latest
    # A zero-width space may hide inside a word, or be all that ends one.
    return list({fold(one) for each in found for one in {each, each.replace("\u200b", " ")}})


class Outcomes(dict[str, T]):
    """A table of what `find` returns for each text. It keeps short ones, since most of a log's values come again."""

    def __init__(self, find: Callable[[str], T]) -> None:
        self._find = find

    def __missing__(self, text: str) -> T:
        outcome = self._find(text)
        if len(text) <= 200:
            if len(self) >= 100_000:
                self.clear()
            self[text] = outcome
        return outcome


def form_of(folded: str) -> Form:
    """Return the form of a text about which nothing else is known."""
    if folded.isascii() and folded.isdigit():
        return "number"
    if re.fullmatch(r"\d+(?:\.\d+)+|[0-9a-f]*(?::[0-9a-f]*){2,7}", folded):
        return "address"  # A decimal or a version runs on in the same way.
    return "email" if EMAIL.fullmatch(folded) else "word"


class WholeWord:
    """A matcher that finds a text wherever it is not part of a longer word, number, address or name.

    Punctuation inside the text may be written as `_`, and a space also as `+`. A phone number may have any punctuation.
    """

    def __init__(self, text: str, form: Form | None = None) -> None:
        self.text, self.folded = text, fold(text)
        self.form = form or form_of(self.folded)

    @property
    def is_tiny(self) -> bool:
        """Whether the text has fewer than three bytes. Such a text, like the id 1, mostly occurs by chance."""
        return len(self.folded.encode()) < 3

    def is_in(self, text: str) -> bool:
        return bool(self.find(text))

    def find(self, text: str) -> bool | None:
        """Return the best outcome of `search` over all of the text's spellings."""
        outcome = None
        for spelling in spellings(text):
            if (found := self.search(spelling)) is not None:
                outcome = outcome or found
        return outcome

    def search(self, spelling: str) -> bool | None:
        """Return True if one of `spellings` has the text whole, False if only inside something longer, or else None."""
        outcome, start = None, 0
        while match := self._pattern.search(spelling, start):
            if self._is_whole(spelling, *match.span()):
                return True
            outcome, start = False, match.start() + 1
        return outcome

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        if self.form == "phone":
            return re.compile("[ ()./_+-]{0,3}".join(re.findall(r"\d", self.folded)))
        if UUID.fullmatch(self.folded) or (self.form == "name" and UNSPACED.match(self.folded)):
            return re.compile("[-_ ]?".join(map(re.escape, re.split("[- ]", self.folded))))  # Often written joined.
        parts = _INNER_SEPARATORS.split(self.folded)  # The separators are at the odd places.
        return re.compile(
            "".join(_separator(part) if place % 2 else re.escape(part) for place, part in enumerate(parts))
        )

    def _is_whole(self, text: str, start: int, end: int) -> bool:
        if not (_is_boundary(text, start) and _is_boundary(text, end)):
            return False
        if self.form == "number":
            return not _is_in_compound(text, start, end)
        if self.form == "phone":
            return not re.match(_DATE, text[start:end])
        form: str = self.form
        if form == "email" and text.rfind("_", start, end) > text.rfind(".", start, end):
            form = "flattened email"
        elif form == "address" and ":" in self.folded:
            form = "IPv6 address"
        if form not in _RUNS_ON:
            return True
        before, after = _RUNS_ON[form]
        return not (before.match(text, start) or after.match(text, end))


Word = TypeVar("Word", bound=WholeWord)


class Finder(Generic[Word]):
    """A matcher for many `WholeWord`s at once, whose speed hardly depends on how many there are.

    It compares skeletons first: folded text without punctuation and spaces. One regular expression finds where any
    word's skeleton may begin, and only the words that are then found in a table are tested in full.
    """

    _PREFIX = 8  # The regular expression has this many bytes of each skeleton.

    def __init__(self, words: Iterable[Word]) -> None:
        self._by_skeleton: defaultdict[bytes, list[Word]] = defaultdict(list)
        for word in words:
            if skeleton := _skeleton(word.folded):
                self._by_skeleton[skeleton].append(word)
        self._lengths = sorted(set(map(len, self._by_skeleton)))
        prefixes = sorted({skeleton[: self._PREFIX] for skeleton in self._by_skeleton})
        self._search = re.compile(_trie(prefixes) if prefixes else b"(?!)").search

    def find(self, text: str) -> dict[Word, bool]:
        """Return the words that the text has, each with whether it is whole.

        One that is not is glued into something longer, or has other punctuation, as `IdaBerg` has for `Ida Berg`.
        """
        found: dict[Word, bool] = {}
        for spelling in spellings(text):
            skeleton = _skeleton(spelling)
            if match := self._search(skeleton):
                for word in self._candidates(skeleton, match):
                    found[word] = found.get(word) or bool(word.search(spelling))
        return found

    def _candidates(self, skeleton: bytes, match: re.Match[bytes] | None) -> list[Word]:
        pieces: set[bytes] = set()
        while match:
            start = match.start()
            pieces |= self._by_skeleton.keys() & [skeleton[start : start + length] for length in self._lengths]
            match = self._search(skeleton, start + 1)
        return [word for piece in sorted(pieces) for word in self._by_skeleton[piece]]


def _skeleton(folded: str) -> bytes:
    return folded.encode(errors="replace").translate(None, _SEPARATORS)


def _trie(prefixes: Sequence[bytes]) -> bytes:
    """Return a pattern that matches where any of these sorted prefixes does, with their common starts written once."""
    if len(prefixes) == 1 or not prefixes[0]:
        return re.escape(prefixes[0])
    by_first = groupby(prefixes, lambda prefix: prefix[:1])
    branches = [re.escape(first) + _trie([prefix[1:] for prefix in same]) for first, same in by_first]
    return b"(?:" + b"|".join(branches) + b")"


def _separator(run: str) -> str:
    """Return the pattern for a run of punctuation and spaces inside a text."""
    each = "".join("[ _+]" if character == " " else f"[{re.escape(character)}_]" for character in run)
    return f"(?:{each}|_)" if len(run) > 1 else each


def _is_boundary(text: str, position: int) -> bool:
    around = text[max(position - 1, 0) : position + 1]
    return len(around) < 2 or any(unicodedata.category(c)[0] not in "LNM" or UNSPACED.match(c) for c in around)


def _is_in_compound(text: str, start: int, end: int) -> bool:
    if end - start == len(text):
        return False
    near = max(start - _COMPOUND_REACH, 0), end + _COMPOUND_REACH
    spans = (match.span() for compound in _COMPOUNDS for match in compound.finditer(text, *near))
    return any(first <= start and end <= last for first, last in spans)


def _unescaped(text: str) -> Iterable[str]:
    """Yield the text with one layer of one kind of escape undone, for each kind that it may have."""
    if "%" in text:
        yield _PERCENT.sub(_decode, text)
        if "+" in text:  # A form writes a space as +, and a real + as an escape.
            yield _PERCENT.sub(_decode, text.replace("+", " "))
    if "\\" in text:
        yield _BACKSLASH.sub(_decode, text)
    if "&" in text:
        yield _ENTITY.sub(lambda entity: html.unescape(entity[0]), text)


def _decode(match: re.Match[str]) -> str:
    """Return the text for a run of percent or backslash escapes of one kind."""
    run = match[0]
    sign, kind = run[0], run[1]
    if len(run) == 2:
        return " " if kind in "nrtbfv0" else kind
    if kind == "U" or run[2] == "{":
        return chr(min(int(run[2:].strip("{}"), 16), 0x10FFFF))
    if kind == "u":
        return bytes.fromhex(run.replace(sign + kind, "")).decode("utf-16-be", "replace")
    if sign == "\\" and kind != "x":
        data = bytes(int(digits, 8) for digits in run.split(sign)[1:])
    else:
        data = bytes.fromhex(run.replace(sign, "").replace("x", ""))
    try:
        return data.decode()
    except UnicodeDecodeError:  # Older programs escape Latin-1.
        return data.decode("latin-1")
