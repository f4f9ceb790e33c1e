"""What an erasure entry says of itself, which must not put back what the erasure takes out."""

from tallystick.errors import InputError, quoted, require_text
from tallystick.log.search.tokenizer import WholeWord

MAX_REASON = 4096


class ErasureRecord:
    """Why something is erased, and by whom."""

    def __init__(self, reason: str, by: str) -> None:
        self.reason, self.by = reason, by
        self._named = {"the reason": reason, "the name of who erases": by}
        for name, text in self._named.items():
            if len(require_text(name, text)) > MAX_REASON:
                raise InputError(f"{name} has {len(text):,} characters; the limit is {MAX_REASON:,}")
            if text.isspace():
                raise InputError(f"{name} is blank")

    def refuse_repeat(self, erased: str) -> None:
        word = WholeWord(erased)
        for name, text in self._named.items():
            if word.is_telling and word.is_in(text):
                raise InputError(
                    f"{name} repeats {quoted(erased)}, which would keep it in the log; "
                    "give something else, such as a request's number or a team's name"
                )
