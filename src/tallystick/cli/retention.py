"""retention and hold."""

import math
import re
from typing import TYPE_CHECKING

import click

from tallystick.cli.erase import confirm, finish_erasures
from tallystick.cli.options import json_option, location_options, login_name, open_log
from tallystick.cli.output import counted, note, say, say_json

if TYPE_CHECKING:
    from tallystick import Log
    from tallystick.log.retention import Expiry
    from tallystick.log.settings import Settings

_group = click.option("--group", metavar="ID", help="This group's own period. [default: that of all others]")
_reason = click.option("--reason", metavar="TEXT", required=True, help="Why, for the record.")


@click.group()
@location_options
def retention() -> None:
    """How long events are kept. A running server drops those that are due."""


def _days(ctx: click.Context, argument: click.Parameter, text: str) -> int:
    if text == "forever":
        return 0
    if not (match := re.fullmatch(r"([1-9][0-9]{0,5})([dy])", text)):
        raise click.BadParameter("expected days or years, such as 90d or 7y, or forever")
    return math.ceil(int(match[1]) * (365.25 if match[2] == "y" else 1))


@retention.command("set")
@click.argument("days", metavar="PERIOD", callback=_days)
@_group
@click.option("--yes", is_flag=True, help="Do not ask, even if events are due at once.")
@location_options
def set_(days: int, group: str | None, yes: bool) -> None:
    """Keep events for PERIOD: 90d, 7y or forever."""
    from tallystick.log.retention import describe_period

    _change(days, group, yes)
    say(f"Events {'' if group is None else f'of {group!r} '}are kept {'for ' * bool(days)}{describe_period(days)}.")


@retention.command()
@_group
@click.option("--yes", is_flag=True, help="Do not ask, even if events are due at once.")
@location_options
def clear(group: str | None, yes: bool) -> None:
    """Remove a period. A group then has the log's, and the log keeps events for ever."""
    _change(None, group, yes)
    say("Cleared.")


@retention.command()
@json_option
@location_options
def show(as_json: bool) -> None:
    """List the periods."""
    from tallystick.log.retention import FOREVER, describe_period

    with open_log() as log:
        periods = {"": FOREVER} | _settings(log).retention
    for group, days in periods.items():
        if as_json:
            say_json({"group": group or None, "days": days or None})
        else:
            say(f"{describe_period(days):12}{f'group {group!r}' if group else 'the log'}")


@retention.command()
@click.option("--dry-run", is_flag=True, help="Only count.")
@json_option
@location_options
def apply(dry_run: bool, as_json: bool) -> None:
    """Drop what is due now, as the server does by itself."""
    from tallystick.log.retention import drop_expired

    with open_log() as log:
        if dry_run:
            expiry = _preview(log, None)
        else:
            *_, expiry = drop_expired(log._store, log._keys)
            finish_erasures(log, 10)
    if as_json:
        say_json({"dropped": expiry.dropped, "held": expiry.held})
        return
    say(f"{'Would drop' if dry_run else 'Dropped'} {counted(expiry.dropped, 'event')}.")
    for name, count in expiry.held.items():
        say(f"The legal hold '{name}' keeps {count} more.")


@click.group()
@location_options
def hold() -> None:
    """Legal holds, which block erasure and retention."""


@hold.command()
@click.argument("name")
@click.option("--group", metavar="ID", help="Hold this group's entries.")
@click.option("--actor", metavar="ID", help="Hold this actor's events; with --group, only those in it.")
@_reason
@location_options
def place(name: str, group: str | None, actor: str | None, reason: str) -> None:
    """Place a hold, which also covers later events."""
    from tallystick.log.conditions import Clause, Equals
    from tallystick.log.holds import place_hold
    from tallystick.log.searching import plan

    with open_log() as log:
        place_hold(log._store, log._keys, name, group=group, actor=actor, reason=reason, by=login_name())
        with log._store.reading() as view:
            of_actor = [] if actor is None else [Clause((Equals("actor.id", actor),))]
            covered = plan(view, log._keys, "", group, of_actor).count()
    say(f"Placed the hold '{name}', which now covers {counted(covered, 'event')}.")


@hold.command()
@click.argument("name")
@_reason
@location_options
def lift(name: str, reason: str) -> None:
    """Lift a hold. Retention then drops whatever it kept beyond its period."""
    from tallystick.log.holds import lift_hold

    with open_log() as log:
        lift_hold(log._store, log._keys, name, reason=reason, by=login_name())
    say(f"Lifted the hold '{name}'.")


@hold.command("list")
@json_option
@location_options
def list_(as_json: bool) -> None:
    """List the holds in force."""
    from tallystick.evidence.times import format_time

    with open_log() as log:
        holds = _settings(log).holds.values()
    for one in holds:
        if as_json:
            say_json({"name": one.name, "placed": format_time(one.placed), "group": one.group, "actor": one.actor})
        else:
            scope = [f"{what} {text!r}" for what, text in (("actor", one.actor), ("group", one.group)) if text]
            say(f"{one.name}  {format_time(one.placed)}  {' in '.join(scope)}")
    if not holds:
        note("The log has no holds.")


def _change(days: int | None, group: str | None, yes: bool) -> None:
    from tallystick.log.retention import set_retention

    with open_log() as log:
        periods = {name: period for name, period in _settings(log).retention.items() if name != (group or "")}
        if not yes and (due := _preview(log, periods if days is None else periods | {group or "": days}).dropped):
            confirm([f"With that, {counted(due, 'event is', 'events are')} due at once, and will be dropped."])
        set_retention(log._store, log._keys, days, group=group, by=login_name())


def _settings(log: "Log") -> "Settings":
    from tallystick.log.settings import read_settings

    with log._store.reading() as view:
        return read_settings(view, log._keys)


def _preview(log: "Log", periods: dict[str, int] | None) -> "Expiry":
    from tallystick.log.retention import preview_retention

    with log._store.reading() as view:
        return preview_retention(view, log._keys, periods)
