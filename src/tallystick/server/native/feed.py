"""The operation that reads the log in order from a position, and may wait for the next entry."""

from typing import Annotated

from msgspec import UNSET, Meta, UnsetType

from tallystick.evidence.feeds import FeedEvidence
from tallystick.log.proofs.feeds import prove_feed
from tallystick.log.search.feed import has_more, read_feed
from tallystick.model.results import MAX_WAIT, START
from tallystick.server.limits import MAX_PAGE
from tallystick.server.native.models import Group, Model, Since, StoredEvent
from tallystick.server.native.operations import LOG, READERS, Call, operation
from tallystick.store.protocol import Snapshot


class FeedQuery(Model):
    """The query parameters of the feed."""

    after: Annotated[int, Meta(ge=START, le=2**53 - 1, description="The last index that you have had.")] = START
    group: Group | None = None
    limit: Annotated[int, Meta(ge=1, le=MAX_PAGE)] = MAX_PAGE
    wait: Annotated[int, Meta(ge=0, le=MAX_WAIT, description="Seconds to wait, if there is nothing new.")] = 0
    proof: Annotated[bool, Meta(description="Add the evidence for the page.")] = False
    since: Since | None = None


class FeedPage(Model):
    """Entries in the log's order. Pass `after` to go on. `more` says that further entries are there already."""

    events: list[StoredEvent]
    after: int
    more: bool
    evidence: FeedEvidence | UnsetType = UNSET


@operation("GET", LOG + "/feed", READERS, {200: FeedPage}, links=True, tokens=True)
async def get_feed(call: Call, query: FeedQuery) -> FeedPage:
    """Get the entries that follow an index, in the log's order, erasures included."""
    group, keys = call.group(query.group), call.log.keys

    def is_due(view: Snapshot) -> bool:
        return has_more(view, keys, query.after, group)

    def read(view: Snapshot) -> FeedPage:
        evidence: FeedEvidence | UnsetType = UNSET
        if query.proof:
            feed, evidence = prove_feed(view, keys, query.after, group=group, limit=query.limit, since=query.since)
        else:
            feed = read_feed(view, keys, query.after, group=group, limit=query.limit)
        return FeedPage([event.to_dict() for event in feed.events], feed.after, feed.more, evidence)

    if query.wait and not await call.log.look_up(is_due):
        await call.log.wait(call.grant, is_due, query.wait)
    page = await call.log.search(call.grant, read, signs=query.proof)
    await call.log.record_read(call.grant, "feed", group=group)
    return page
