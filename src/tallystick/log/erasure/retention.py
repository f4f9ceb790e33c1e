"""Retention: events that are older than their period are dropped, by ordinary erasures."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice

from msgspec.structs import replace

from tallystick.errors import InputError, NotFound, quoted
from tallystick.evidence.entries import Entry
from tallystick.log.admin.holds import Holds
from tallystick.log.commit.system_events import own_event
from tallystick.log.commit.turns import TURN_BYTES, taking_turn
from tallystick.log.commit.writer import extending
from tallystick.log.erasure.erase import Eraser
from tallystick.log.erasure.intact import extends
from tallystick.log.erasure.selectors import Selector
from tallystick.log.search.conditions import Clause, Condition, During, InCategory, InTenant, OlderThan
from tallystick.log.search.planner import Search
from tallystick.log.state.clock import (
    COMMAND_GAP,
    Clock,
    first_credible_time,
    keep_sighting,
    last_sighting,
    read_clock,
    trusting,
    watch_clock,
)
from tallystick.log.state.grants import check_short
from tallystick.log.state.handle import Handle
from tallystick.log.state.head import open_head
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.settings import read_settings
from tallystick.log.state.tenants import check_tenants
from tallystick.model.events import AttributePatterns
from tallystick.model.times import DAY, EARLIEST, UNSET_BEFORE, format_time, now
from tallystick.store.protocol import Category, Filter, Snapshot, Transaction
from tallystick.store.write_lock import Pace

MAX_DAYS = 36_525
FOREVER = 0

_UNSET = During("created", EARLIEST, UNSET_BEFORE)
_BATCH = 20_000  # One search finds this many at most.
_BETWEEN_TURNS = 1000  # Milliseconds that are nearly always enough for the next turn to come.
_AUTHOR = "retention"


@dataclass
class Expiry:
    """How many events were dropped, or would be, and how many each hold kept."""

    clock: Clock
    dropped: int = 0
    waiting: int = 0  # How many are due by the clock, but not by the last trusted time.
    held: Counter[str] = field(default_factory=Counter)
    damaged: set[int] = field(default_factory=set)  # The indexes of entries that may be due, but need a repair first.


def set_retention(handle: Handle, days: int | None, *, group: str | None, by: str) -> None:
    """Set a group's retention period or, if `group` is None, the log's default. If `days` is None, clear the period."""
    check_short("the group", group)
    if days is not None and not FOREVER <= days <= MAX_DAYS:
        raise InputError("a retention period is from 1 day to 100 years")
    with extending(handle) as writer:
        periods = dict(writer.settings.retention)
        if days is not None:
            periods[group or ""] = days
        elif periods.pop(group or "", None) is None:
            raise NotFound(f"{'the log' if group is None else quoted(group)} has no retention period of its own")
        if last_sighting(writer.transaction, writer.keys) is None:
            watch_clock(writer.transaction, writer.keys, COMMAND_GAP)
        period = None if days is None else describe_period(days)
        event = own_event(
            "retention.clear" if days is None else "retention.set", "u", by=by, group=group, period=period
        )
        writer.change_settings(replace(writer.settings, retention=periods), event)


def describe_period(days: int) -> str:
    return "forever" if days == FOREVER else f"{days} day{'s' * (days != 1)}"


def preview_retention(view: Snapshot, keys: Keyring, periods: dict[str, int] | None = None) -> Expiry:
    """Count what is due by the present clock under `periods`, which default to those in force.

    `waiting` is how many of those a leap of the clock holds back.
    """
    clock = read_clock(view, keys, COMMAND_GAP)
    expiry = Expiry(clock)
    expiry.dropped = sum(1 for _ in _due(view, keys, expiry, periods, clock, clock.seen))
    if _is_held_back(clock):
        expiry.waiting = expiry.dropped - sum(1 for _ in _due(view, keys, Expiry(clock), periods, clock, clock.safe))
    return expiry


def look_at_clock(handle: Handle, gap: int) -> Clock:
    """Judge the clock, and store the sighting."""
    with extending(handle) as writer:
        return watch_clock(writer.transaction, writer.keys, gap)


def confirm_clock(handle: Handle, clock: Clock) -> Clock:
    """Trust the time that the operator was shown, whatever the clock has done since."""
    with extending(handle) as writer:
        confirmed = trusting(writer.transaction, clock.seen)
        keep_sighting(writer.transaction, writer.keys, confirmed)
    return confirmed


def drop_expired(handle: Handle, clock: Clock) -> Iterator[Expiry]:
    """Drop what has expired by the trusted time in turns, and yield the running totals after each.

    The last totals also say what waits. The caller purges at the end.
    """
    expiry, pace, found = Expiry(clock), Pace(), 0
    while True:
        by_period: defaultdict[int, deque[tuple[int, int]]] = defaultdict(deque)  # Each entry's index and weight.
        expiry.held.clear()
        with handle.store.reading() as view:
            periods, searched = read_settings(view, handle.keys).retention, open_head(view, handle.keys).checkpoint
            for days, entry in islice(_due(view, handle.keys, expiry, periods, clock, clock.safe), _BATCH):
                by_period[days].append((entry.leaf.index, entry.weight()))
            if not by_period and _is_held_back(clock):
                expiry.waiting = sum(
                    1
                    for _ in _due(view, handle.keys, Expiry(clock, damaged=expiry.damaged), periods, clock, clock.seen)
                )
        before, found = (expiry.dropped, len(expiry.damaged)), found + sum(map(len, by_period.values()))
        for days, due in by_period.items():
            while due:
                eraser = _eraser(handle, clock, days)
                with taking_turn(handle, pace) as writer:
                    # Since the search, a period may have been lengthened, or a clock that was ahead put right.
                    if writer.settings.retention != periods or now() < cutoff(clock.safe, 0):
                        break
                    if not extends(writer, searched):
                        break
                    writer.transaction.expect_erasing(found)
                    expiry.dropped += eraser.erase_entries(writer, _next_turn(writer.transaction, due, pace)).dropped
                expiry.damaged |= eraser.tally.damaged
                yield expiry
        if not by_period or (expiry.dropped, len(expiry.damaged)) == before:
            yield expiry
            return


def _eraser(handle: Handle, clock: Clock, days: int) -> Eraser:
    reason = f"retention: {describe_period(days)}, so what is from before {format_time(cutoff(clock.safe, days))[:10]}"
    everything, today = Selector([], AttributePatterns(())), cutoff(clock.safe, 0)
    return Eraser(handle, everything, group=None, reason=reason, by=_AUTHOR, skip_held=True, due_from=today)


def _next_turn(transaction: Transaction, due: deque[tuple[int, int]], pace: Pace) -> list[int]:
    """Remove the entries of one turn from those that are due, and return their ascending indexes."""
    indexes: list[int] = []
    total, size = 0, transaction.most_in_a_turn(index for index, _ in islice(due, pace.size))
    while len(indexes) < size and total < TURN_BYTES:
        index, weight = due.popleft()
        indexes.append(index)
        total += weight
    pace.count(len(indexes))
    return sorted(indexes)


def is_under_way(view: Snapshot) -> bool:
    """Return whether retention has taken a turn just now, in any process, and so will probably take another."""
    view.skip_damaged()
    moment = now()
    recent = view.find(Filter(view.end(), [Category.ERASURE], time=(moment - _BETWEEN_TURNS, moment + 1)))
    return any(entry.texts().get("by") == _AUTHOR for entry in islice(recent, 1))


def cutoff(moment: int, days: int) -> int:
    """Return the time before which events have expired at this moment.

    It is a UTC midnight, so that a group gets one erasure entry a day, and not one each time that retention runs.
    """
    return (moment // DAY - days) * DAY


def _is_held_back(clock: Clock) -> bool:
    return cutoff(clock.safe, 0) < cutoff(clock.seen, 0)


def _due(
    view: Snapshot, keys: Keyring, tally: Expiry, periods: dict[str, int] | None, clock: Clock, moment: int
) -> Iterator[tuple[int, Entry]]:
    """Yield each event that has expired at `moment`, with its period in days.

    Those that a hold covers are counted in `tally` instead, and so are those that are damaged.
    """
    settings = read_settings(view, keys)
    periods = settings.retention if periods is None else periods
    if not any(periods.values()):
        return
    size, unreadable = view.end(), view.skip_damaged()
    holds = Holds(view, keys, settings.holds.values(), size)
    has_unset = next(_events(view, _UNSET).entries(), None) is not None
    floor = first_credible_time(view)
    tenants = check_tenants(view, keys, size)
    # Without its record, a tenant's period is not known. Its first entry stands for it in the report.
    tally.damaged.update(entry.leaf.index for number in tenants.damaged for entry in islice(view.entries_of(number), 1))
    for tenant in tenants.sound:
        days = periods.get(tenant.group or "", periods.get("", FOREVER))
        if days == FOREVER:
            continue
        # If the clock has been set back, the trusted time is the better guess at the present.
        old = OlderThan(cutoff(moment, days), max(clock.seen, clock.trusted), floor)
        # Events whose `created` was never set are listed first. They are found apart, or each run would read them all.
        searches = [_events(view, InTenant(tenant.number), During("created", UNSET_BEFORE, old.cutoff))]
        if has_unset:
            searches.append(_events(view, InTenant(tenant.number), _UNSET, During("received", EARLIEST, old.cutoff)))
        if name := holds.on_tenant(tenant.number):
            tally.held += Counter({name: sum(search.count() for search in searches)})
            continue
        for entry in filter(old.matches, chain.from_iterable(search.entries(rising=True) for search in searches)):
            if name := holds.on_entry(entry):
                tally.held[name] += 1
            elif not entry.is_incident() and entry.leaf.index not in tally.damaged:
                yield days, entry
    tally.damaged.update(unreadable)


def _events(view: Snapshot, *conditions: Condition) -> Search:
    return Search(view, [Clause((condition,)) for condition in (InCategory(Category.EVENT), *conditions)])
