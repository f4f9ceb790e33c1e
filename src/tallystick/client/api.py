"""Each method of the clients, once, as the steps that it takes."""

import re
from collections.abc import Collection, Iterable, Mapping
from datetime import date, datetime
from typing import IO, Any, Literal

from tallystick.client import answers
from tallystick.client.answers import Credential, erasure_of, event_of, read, read_evidence
from tallystick.client.appending import MAX_BATCH, MAX_BODY_BYTES, Appending, encode_event, split
from tallystick.client.calling import Caller, choose_key, encode, writing
from tallystick.client.exporting import Download
from tallystick.client.steps import Steps
from tallystick.client.trust import Seen, Trust, asking_proof
from tallystick.errors import InputError, NotFound, VerificationError, quoted, require_text
from tallystick.evidence.documents import Consistency, Proof, from_hex
from tallystick.evidence.entries import Entry
from tallystick.evidence.pages import verify_page
from tallystick.evidence.results import to_event
from tallystick.evidence.statements import Checkpoint
from tallystick.evidence.verify import signed_checkpoint_in, verify_included
from tallystick.model.events import AttributePatterns
from tallystick.model.results import Erasure, ErasurePending, Event, Page, Receipt

MAX_PAGE = 1000


class Api:
    def __init__(self, caller: Caller, trust: Trust | None) -> None:
        self._caller, self._trust = caller, trust

    @property
    def largest(self) -> Seen | None:
        return self._trust.largest if self._trust else None

    def append(self, event: Mapping[str, object], *, idempotency_key: str | None = None) -> Steps[Receipt]:
        """Record an event, durably.

        A call with the same key returns the first receipt; other content raises IdempotencyConflict.
        """
        [receipt] = yield from Appending(self._caller, self._trust, idempotency_key).send([[encode_event(event)]])
        return receipt

    def append_many(
        self, events: Iterable[Mapping[str, object]], *, idempotency_key: str | None = None, atomic: bool = False
    ) -> Steps[list[Receipt]]:
        """Record all of the events or none, if one request holds them: 10,000 events and 16 MiB.

        A larger list is sent in parts and may raise PartlyRecorded, or with `atomic` is refused.
        """
        parts = split(events)
        if atomic and len(parts) > 1:
            raise InputError(f"one commit holds {MAX_BATCH:,} events and {MAX_BODY_BYTES:,} bytes; this list has more")
        return (yield from Appending(self._caller, self._trust, idempotency_key).send(parts))

    def get(self, event_id: str) -> Steps[Event]:
        """Return that event, or raise NotFound."""
        wanted = _hex_id("event", event_id)
        # A search, since only its evidence accounts for blanks.
        page = yield from self.search(f"id:{wanted}", limit=1)
        if not page.events:
            raise NotFound(f"the log has no event {quoted(event_id)}")
        _check_is(wanted, page.events[0].id, page.events[0].index)
        return page.events[0]

    def search(
        self, query: str = "", *, group: str | None = None, limit: int = 50, cursor: str | None = None
    ) -> Steps[Page]:
        """One page of up to 1,000 matches, newest first. No query reaches beyond `group`."""
        before = self.largest
        asked = _matching(query, group) | {"limit": limit, "cursor": cursor}
        response = yield from self._caller.call("GET", "events", asked | (asking_proof(before) if self._trust else {}))
        listing = read(response, answers.Listing)
        events = tuple(map(event_of, listing.events))
        if self._trust:
            evidence = read_evidence(listing.evidence, answers.PageEvidence)
            checkpoint = yield from self._trust.accept(evidence.checkpoint, before, evidence.consistency)
            verify_page(evidence.entries, evidence.erasures, checkpoint, group=group)
            if len(events) != len(evidence.entries):
                raise VerificationError(f"the page lists {len(events)} events and proves {len(evidence.entries)}")
            for event, entry in zip(events, evidence.entries, strict=True):
                if event != to_event(entry):
                    raise VerificationError("the event on the page is not the one that is proven", event.index)
        return Page(events=events, cursor=listing.cursor)

    def count(self, query: str = "", *, group: str | None = None) -> Steps[int]:
        """How many events match. This is the server's word, which nothing proves."""
        return read((yield from self._caller.call("GET", "count", _matching(query, group))), answers.Matches).count

    def erase(
        self,
        *,
        actor: str | None = None,
        target: str | None = None,
        containing: str | None = None,
        event: str | None = None,
        before: str | date | None = None,
        group: str | None = None,
        attributes: Collection[str] = (),
        in_keys: bool = False,
        reason: str,
        by: str | None = None,
        skip_held: bool = False,
        dry_run: bool = False,
        idempotency_key: str | None = None,
    ) -> Steps[Erasure]:
        """Erase for good what exactly one of the first five arguments selects, and record that.

        Raises ErasurePending if a reader still keeps copies in the server's files.
        """
        if isinstance(before, datetime) and before.utcoffset() is None:
            raise InputError("'before' is a datetime without a time zone")
        selector = {"actor": actor, "target": target, "containing": containing, "event": event, "before": before}
        scope = {"group": group, "attributes": AttributePatterns(attributes).patterns, "in_keys": in_keys}
        body = encode(selector | scope | {"reason": reason, "by": by, "skip_held": skip_held, "dry_run": dry_run})
        if dry_run:
            return erasure_of((yield from self._caller.call("POST", "erasures", body=body)))
        with writing(choose_key(idempotency_key)) as write:
            response = yield from self._caller.call("POST", "erasures", body=body, write=write)
            erasure = erasure_of(response)
        if response.status_code == 202:
            raise ErasurePending("the erasure is recorded; the server removes the last copies when it can", erasure)
        return erasure

    def checkpoint(self) -> Steps[dict[str, Any]]:
        """The latest signed checkpoint, as JSON-ready data."""
        before = self.largest
        signed = read((yield from self._caller.call("GET", "checkpoint")), dict[str, Any])
        if self._trust:
            yield from self._trust.accept(signed, before)
        return signed

    def prove(
        self, event_id: str, *, reveal: Collection[str] | None = None, since: Mapping[str, Any] | None = None
    ) -> Steps[dict[str, Any]]:
        """A proof of one event, as JSON-ready data, that shows all its values or only those in `reveal`."""
        wanted, before = _hex_id("event", event_id), self.largest
        shown = None if reveal is None else AttributePatterns(reveal)
        asked = {"reveal": shown and shown.patterns, "since": _size(since)}
        document = read((yield from self._caller.call("GET", f"events/{wanted}/proof", asked)), dict[str, Any])
        proof = read_evidence(document, Proof)
        entry = Entry(proof.leaf, proof.values)
        if self._trust:
            checkpoint = yield from _accept(self._trust, proof.checkpoint, proof.consistency, before, since)
            entry.verify_item()
            verify_included(entry, from_hex(proof.proof), checkpoint)
        _check_is(wanted, entry.leaf.id, entry.leaf.index)
        # A URL cannot say "reveal nothing", so for an empty list the server has sent every value.
        if shown and (hidden := [name for name in entry.texts() if name not in shown]):
            markers = entry.blanked(set(hidden)).values or {}
            document["values"] |= {name: markers[name] for name in hidden}
        return document

    def export(
        self,
        file: IO[bytes],
        *,
        group: str | None = None,
        format: Literal["jsonl", "csv"] = "jsonl",
        since: Mapping[str, Any] | None = None,
    ) -> Steps[None]:
        """Write the log, or one group's part of it, from one snapshot. After an error the file holds only a part.

        With `since`, a group's export also links to that earlier checkpoint. `verify` checks the entries.
        """
        before, download = self.largest, Download(file)
        asked = {"group": _group(group), "format": format, "since": _size(since)}
        response = yield from self._caller.call("GET", "export", asked, sink=download)
        if format == "csv":
            download.finish_csv(response)
        else:
            header = download.finish_jsonl(response)
            if self._trust:
                yield from _accept(self._trust, header.checkpoint, header.consistency, before, since)

    def create_link(
        self,
        *,
        group: str | None = None,
        role: Literal["reader", "admin"] = "reader",
        actor: str | None = None,
        expires_in: int = 3600,
    ) -> Steps[str]:
        """A URL of the viewer. It works for anyone, for `expires_in` seconds or until this credential is revoked."""
        body = encode({"group": group, "role": role, "actor": actor, "expires_in": expires_in})
        return read((yield from self._caller.call("POST", "links", body=body)), answers.Link).url

    def create_export_link(
        self,
        *,
        group: str | None = None,
        format: Literal["jsonl", "csv"] = "jsonl",
        since: Mapping[str, Any] | None = None,
        expires_in: int = 3600,
    ) -> Steps[str]:
        """A URL of an export. It works for anyone, for `expires_in` seconds or until this credential is revoked."""
        body = encode({"group": group, "format": format, "since": _size(since), "expires_in": expires_in})
        return read((yield from self._caller.call("POST", "export-links", body=body)), answers.Link).url

    def create_credential(
        self,
        role: Literal["publisher", "reader", "admin"],
        *,
        group: str | None = None,
        label: str | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[Credential]:
        """Make a credential. Its secrets are shown only here."""
        body = encode({"role": role, "group": group, "label": label})
        with writing(choose_key(idempotency_key)) as write:
            return read((yield from self._caller.call("POST", "credentials", body=body, write=write)), Credential)

    def list_credentials(self) -> Steps[list[Credential]]:
        """The credentials in force, without their secrets."""
        return read((yield from self._caller.call("GET", "credentials")), answers.Credentials).credentials

    def revoke_credential(self, credential_id: str, *, idempotency_key: str | None = None) -> Steps[None]:
        """Revoke a credential at once, with every link that was made from it."""
        route = f"credentials/{_hex_id('credential', credential_id)}"
        with writing(choose_key(idempotency_key)) as write:
            yield from self._caller.call("DELETE", route, write=write)


def _accept(
    trust: Trust, signed: object, link: Consistency | None, before: Seen | None, since: Mapping[str, Any] | None
) -> Steps[Checkpoint]:
    """The checkpoint of a document, which must extend the caller's `since` as well as what the client has seen."""
    checkpoint = yield from trust.accept(signed, before, link)
    if since is not None:
        yield from trust.check_extends(trust.open_kept(since).checkpoint, checkpoint, link)
    return checkpoint


def _size(since: Mapping[str, Any] | None) -> object:
    return (signed_checkpoint_in(since) or {}).get("size")


def _group(group: str | None) -> str | None:
    return None if group is None else require_text("the group", group)


def _matching(query: str, group: str | None) -> dict[str, object]:
    return {"q": None if query == "" else require_text("the query", query), "group": _group(group)}


def _hex_id(kind: str, text: str) -> str:
    """Other text is no id, and must not reach a path or a query."""
    if not re.fullmatch(r"[0-9a-fA-F]{1,64}", require_text(f"the {kind}'s id", text)):
        raise NotFound(f"the log has no {kind} {quoted(text)}")
    return text.lower()


def _check_is(wanted: str, found: str, index: int) -> None:
    if found != wanted:
        raise VerificationError(f"it was sent in place of the event {wanted}", index)
