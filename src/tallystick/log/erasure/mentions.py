"""After an erasure by id, looking for the erased texts in the values that are left.

The index lists the entries that have a text's words anywhere, and each must be read to see whether it has the text.
For common words their number grows with the log, so the work is limited, and each text that this affects is reported.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator

from tallystick.errors import StorageError
from tallystick.evidence.entries import Entry
from tallystick.log.erasure.identifiers import ABOUT, Identifier, describes_another
from tallystick.log.erasure.selectors import erasable
from tallystick.log.search.conditions import Equals, Phrase
from tallystick.log.search.tokenizer import words
from tallystick.store.protocol import Filter, Snapshot

MAX_TEXTS = 1000  # This many are looked for, and this many of those that are cut short are listed.
# How many entries are read for all the texts, and for one. Each may read the fewest, so a rare one is always found.
MAX_READ, MAX_READ_EACH, FEWEST_READ = 3000, 1000, 20
# Small numbers are all over a log, so the index alone takes a time that grows with it to combine those of an IP
# address. Such texts are looked for until the searches have covered this many entries, but the fewest in any log.
# After that, a public address is looked for only in `source_ip`, where the index has whole values.
MAX_COVERED, FEWEST_NUMERIC = 20_000_000, 5


class Mentions:
    """The texts that an actor or a target loses, and where they still are."""

    def __init__(self) -> None:
        self.places: dict[str, dict[str, int]] = {}  # Text -> attribute -> how many values contain it.
        self.distinctive: list[str] = []  # Those of `places` that nobody else has.
        self.cut_short: list[str] = []  # Those that may be in more values.
        self._erased: dict[str, Identifier] = {}  # By folded text.
        self._unspent = MAX_READ

    def add(self, erased: Identifier, *, is_identity: bool) -> None:
        """Note a text to look for. `is_identity` says that it is the id or the name."""
        if erased.kind == "part" or (erased.is_trivial and not is_identity):
            return
        # Any further text would be neither looked for nor listed.
        if is_identity or erased.is_distinctive or len(self._erased) < 2 * MAX_TEXTS:
            self._erased.setdefault(erased.folded, erased)

    def find(self, view: Snapshot, tenant: int | None, identities: Collection[str]) -> None:
        """Look for the texts in the whole log or one tenant, beginning with those that say most about a person."""
        view.skip_damaged()
        texts, numeric = MAX_TEXTS, max(MAX_COVERED // max(view.end(), 1), FEWEST_NUMERIC)
        for erased in sorted(
            self._erased.values(),
            key=lambda one: (one.text not in identities, not one.is_distinctive, one.kind == "address", one.text),
        ):
            is_numeric = len(run := words(erased.text)) > 1 and all(map(str.isdigit, run))
            may_search = not is_numeric or (numeric > 0 and self._unspent > 0)
            is_whole = False
            if texts and (may_search or erased.kind == "address"):
                texts, numeric = texts - 1, numeric - is_numeric
                try:
                    is_whole = self._count(view, erased, tenant, by_words=may_search)
                except StorageError:  # The erasure is committed, and must still be purged and reported.
                    texts = 0
            if not is_whole and len(self.cut_short) < MAX_TEXTS:
                self.cut_short.append(erased.text)

    def _count(self, view: Snapshot, erased: Identifier, tenant: int | None, *, by_words: bool) -> bool:
        """Count the values that contain the text, and return whether that was all of them."""
        allowed = max(min(self._unspent, MAX_READ_EACH), FEWEST_READ)
        places, is_distinctive, spent = Counter[str](), erased.is_distinctive, 0
        phrases = _phrases(erased)
        is_whole = by_words and bool(phrases)
        searches = [Equals("source_ip", erased.text)] * (erased.kind == "address") + [*phrases] * by_words
        for entry in _candidates(view, searches, tenant):
            texts = erasable(entry) if phrases[-1].matches(entry) else {}
            names = [name for name, text in texts.items() if name != "created" and erased.is_in(text)]
            for name in names:
                places[name] += 1
                is_person = name in ABOUT["actor"] and "actor.id" in texts
                is_distinctive = is_distinctive and not describes_another(erased, name, texts, is_person=is_person)
            # Mentions of this very person are free, since their number does not depend on the size of the log.
            spent += not (names and is_distinctive)
            if spent > allowed:
                is_whole = False
                break
        self._unspent = max(self._unspent - spent, 0)
        if places:
            self.places[erased.text] = dict(places.most_common())
            # An entry that was not read may show that the text is somebody else's too.
            self.distinctive += [erased.text] if is_distinctive and is_whole else []
        return is_whole


def _phrases(erased: Identifier) -> list[Phrase]:
    """Return the words to search for, the narrowest first. A value with the text has the last."""
    # The index has the words before an email's @ in all of its spellings, but they may be only a first name.
    texts = [erased.text, erased.text.partition("@")[0]] if erased.kind == "email" else [erased.text]
    return [Phrase(None, run) for text in texts if (run := tuple(words(text)))]


def _candidates(view: Snapshot, searches: Iterable[Equals | Phrase], tenant: int | None) -> Iterator[Entry]:
    """Yield once each entry that the index lists for any of the searches."""
    seen = set[int]()
    for search in searches:
        wanted = Filter(view.end(), tenants=None if tenant is None else [tenant], required=[[search.terms()[0]]])
        for entry in view.find(wanted):
            if entry.leaf.index not in seen:
                seen.add(entry.leaf.index)
                yield entry
