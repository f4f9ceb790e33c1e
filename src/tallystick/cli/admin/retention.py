"""The `retention` commands, which set how long events are kept and drop those that are due."""

import math
import re

import click

from tallystick.cli.log.erase import confirm, finish_erasures
from tallystick.cli.options import json_option, location_options, login_name, open_handle, open_snapshot
from tallystick.cli.output import counted, say, say_json

_group = click.option("--group", metavar="ID", help="Change this group's own period. [default: the log's period]")
_yes = click.option("--yes", is_flag=True, help="Do not ask, even if events are due at once.")


@click.group()
@location_options
def retention() -> None:
    """How long events are kept. A running server drops those that are due."""


def _days(ctx: click.Context, argument: click.Parameter, text: str) -> int:
    """Parse a period such as 90d or 7y into days. "forever" is 0."""
    if text == "forever":
        return 0
    if not (match := re.fullmatch(r"([1-9][0-9]{0,5})([dy])", text)):
        raise click.BadParameter("expected days or years, such as 90d or 7y, or forever")
    return math.ceil(int(match[1]) * (365.25 if match[2] == "y" else 1))


@retention.command("set")
@click.argument("days", metavar="PERIOD", callback=_days)
@_group
@_yes
@location_options
def set_(days: int, group: str | None, yes: bool) -> None:
    """Keep events for PERIOD: 90d, 7y or forever."""
    from tallystick.log.erasure.retention import describe_period

    _change(days, group, yes)
    say(f"Events {'' if group is None else f'of {group!r} '}are kept {'for ' * bool(days)}{describe_period(days)}.")


@retention.command()
@_group
@_yes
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
    from tallystick.log.erasure.retention import FOREVER, describe_period
    from tallystick.log.state.settings import read_settings

    with open_snapshot() as (view, keys):
        periods = {"": FOREVER} | read_settings(view, keys).retention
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
    from tallystick.log.erasure.retention import drop_expired, preview_retention

    if dry_run:
        with open_snapshot() as (view, keys):
            expiry = preview_retention(view, keys)
    else:
        with open_handle() as handle:
            *_, expiry = drop_expired(handle)
            finish_erasures(handle.store, 10)
    if as_json:
        say_json({"dropped": expiry.dropped, "held": expiry.held})
        return
    say(f"{'Would drop' if dry_run else 'Dropped'} {counted(expiry.dropped, 'event')}.")
    for name, count in expiry.held.items():
        say(f"The legal hold '{name}' keeps {count} more.")


def _change(days: int | None, group: str | None, yes: bool) -> None:
    """Set a period, or clear it if `days` is None. Unless `yes`, ask first if any events would be due at once."""
    from tallystick.log.erasure.retention import set_retention

    if not yes and (due := _due_with(days, group or "")):
        confirm([f"With that, {counted(due, 'event is', 'events are')} due at once, and will be dropped."])
    with open_handle() as handle:
        set_retention(handle, days, group=group, by=login_name())


def _due_with(days: int | None, group: str) -> int:
    """Return how many events would be due after this change. A `group` of "" stands for the log's own period."""
    from tallystick.log.erasure.retention import preview_retention
    from tallystick.log.state.settings import read_settings

    with open_snapshot() as (view, keys):
        others = {name: period for name, period in read_settings(view, keys).retention.items() if name != group}
        return preview_retention(view, keys, others if days is None else others | {group: days}).dropped
