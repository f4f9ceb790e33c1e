"""Erased text that is also outside the entries: in a group's saved searches, or in a credential."""

from collections.abc import Collection

from msgspec.structs import replace

from tallystick.log.admin.credentials import put_credential, remove_credential
from tallystick.log.commit.writer import Writer
from tallystick.log.search.tokenizer import WholeWord
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.records import group_records
from tallystick.log.state.settings import read_settings
from tallystick.store.protocol import Snapshot


class Traces:
    """What holds one of `words`, within `group` if one is given, and what belongs to a group that is forgotten."""

    def __init__(
        self, view: Snapshot, keys: Keyring, words: Collection[WholeWord], forgotten: Collection[str], group: str | None
    ) -> None:
        def holds(owner: str | None, *texts: str | None) -> bool:
            return group in (None, owner) and any(word.is_in(text) for word in words for text in texts if text)

        wanted = bool(words or forgotten)
        credentials = read_settings(view, keys).credentials.values() if wanted else ()
        self._revoked = [one for one in credentials if one.group in forgotten]
        self._labelled = [one for one in credentials if one.group not in forgotten and holds(one.group, one.label)]
        self._records = (
            group_records(view, keys, lambda owner, texts: owner in forgotten or holds(owner, *texts)) if wanted else []
        )

    def __len__(self) -> int:
        return len(self._revoked) + len(self._labelled) + len(self._records)

    def remove(self, writer: Writer, *, by: str) -> None:
        for name in self._records:
            writer.transaction.put_record(name, None)
        for credential in self._revoked:
            remove_credential(writer, credential.id, by=by)
        for credential in self._labelled:
            put_credential(writer, replace(credential, label=None), "update", by=by)
