"""Retention: events that are older than their period are dropped, by ordinary erasures."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from msgspec.structs import replace

from tallystick.errors import InputError, NotFound, quoted
from tallystick.evidence.entries import Entry
from tallystick.log.admin.holds import Holds
from tallystick.log.commit.system_events import own_event
from tallystick.log.commit.writer import extending
from tallystick.log.erasure.erase import Eraser
from tallystick.log.erasure.selectors import Selector
from tallystick.log.search.conditions import Clause, During, InCategory, InTenant
from tallystick.log.search.planner import Search
from tallystick.log.state.grants import check_short
from tallystick.log.state.handle import Handle
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.settings import read_settings
from tallystick.log.state.tenants import all_tenants
from tallystick.model.events import AttributePatterns
from tallystick.model.times import EARLIEST, format_time, now
from tallystick.store.protocol import Category, Snapshot

MAX_DAYS = 36_525
FOREVER = 0

_DAY = 86_400_000
# One commit drops this many at most, so that writers never wait long.
_BATCH = 5000
# Retention never drops this event. It is the only record that a restore lost entries, and of the key that signed the
# entries before it.
_BREAK = "tallystick.break"


@dataclass
class Expiry:
    """How many events were dropped, or would be, and how many each hold kept."""

    dropped: int = 0
    held: Counter[str] = field(default_factory=Counter)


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
        period = None if days is None else describe_period(days)
        event = own_event(
            "retention.clear" if days is None else "retention.set", "u", by=by, group=group, period=period
        )
        writer.change_settings(replace(writer.settings, retention=periods), event)


def describe_period(days: int) -> str:
    return "forever" if days == FOREVER else f"{days} day{'s' * (days != 1)}"


def preview_retention(view: Snapshot, keys: Keyring, periods: dict[str, int] | None = None) -> Expiry:
    """Count what would be dropped at this moment under `periods`, which default to those in force."""
    expiry = Expiry()
    expiry.dropped = sum(1 for _ in _due(view, keys, expiry.held, periods))
    return expiry


def drop_expired(handle: Handle) -> Iterator[Expiry]:
    """Drop the expired events in batches, and yield the running totals after each. The caller purges at the end."""
    expiry = Expiry()
    while True:
        by_period: defaultdict[int, list[int]] = defaultdict(list)
        expiry.held.clear()
        with handle.store.reading() as view:
            periods = read_settings(view, handle.keys).retention
            for days, entry in islice(_due(view, handle.keys, expiry.held, periods), _BATCH):
                by_period[days].append(entry.leaf.index)
        before = expiry.dropped
        for days, indexes in by_period.items():
            reason = f"retention: {describe_period(days)}, so what is from before {format_time(_cutoff(days))[:10]}"
            selector = Selector([], AttributePatterns(()))
            eraser = Eraser(handle, selector, group=None, reason=reason, by="retention", skip_held=True)
            with extending(handle) as writer:
                if writer.settings.retention == periods:  # A period may have been lengthened since the search.
                    expiry.dropped += eraser.erase_entries(writer, sorted(indexes)).dropped
        yield expiry
        if expiry.dropped == before:
            return


def _cutoff(days: int) -> int:
    """Return the time before which events have expired.

    It is a UTC midnight, so that a group gets one erasure entry a day, and not one each time that retention runs.
    """
    return (now() // _DAY - days) * _DAY


def _due(
    view: Snapshot, keys: Keyring, held: Counter[str], periods: dict[str, int] | None
) -> Iterator[tuple[int, Entry]]:
    """Yield each expired event with its period in days. Those that a hold covers are counted in `held` instead."""
    settings = read_settings(view, keys)
    periods = settings.retention if periods is None else periods
    if not any(periods.values()):
        return
    size = view.end()
    holds = Holds(view, keys, settings.holds.values(), size)
    for tenant in all_tenants(view, keys, size):
        days = periods.get(tenant.group or "", periods.get("", FOREVER))
        if days == FOREVER:
            continue
        conditions = (InCategory(Category.EVENT), InTenant(tenant.number), During("created", EARLIEST, _cutoff(days)))
        search = Search(view, [Clause((condition,)) for condition in conditions])
        if name := holds.on_tenant(tenant.number):
            held += Counter({name: search.count()})
            continue
        for entry in search.entries(rising=True):
            if name := holds.on_entry(entry):
                held[name] += 1
            elif tenant.number or entry.texts().get("action") != _BREAK:
                yield days, entry
