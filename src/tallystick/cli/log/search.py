"""The `search` command."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

import click

from tallystick.cli.log.artifacts import artifact_term
from tallystick.cli.log.table import event_table
from tallystick.cli.options import json_option, location_options, open_to_read
from tallystick.cli.output import FAILED, note, say, say_json

if TYPE_CHECKING:
    from tallystick import Event

_DEFAULT_LIMIT = 50


# A negated term such as -crud:r looks like an option, so click must let unknown options through.
@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("terms", metavar="[QUERY]...", nargs=-1)
@click.option("--group", metavar="ID", help="Only this group's events.")
@click.option("--artifact", metavar="PATH", help="Only events about the content of this file or folder.")
@click.option(
    "--limit", metavar="N", type=click.IntRange(1, 10_000), help=f"At most this many. [default: {_DEFAULT_LIMIT}]"
)
@click.option("--all", "everything", is_flag=True, help="Every match.")
@click.option("--cursor", metavar="CURSOR", help="Go on where an earlier search stopped.")
@click.option("--count", is_flag=True, help="Print only the number of matches.")
@json_option
@location_options
def search(
    terms: tuple[str, ...],
    group: str | None,
    artifact: str | None,
    limit: int | None,
    everything: bool,
    cursor: str | None,
    count: bool,
    as_json: bool,
) -> None:
    """Find events, newest first.

    \b
    tallystick search actor.id:u-17 'action:invoice.*' -crud:r
    tallystick search 'action:"Confirmation of receipt"' created:2026-01-01,
    """
    for term in terms:
        if term.startswith("--"):
            raise click.NoSuchOption(term)
    if everything and (limit or cursor):
        raise click.UsageError("--all goes with neither --limit nor --cursor")
    query = " ".join(terms)
    with open_to_read("search", group=group) as log:
        if artifact is not None:
            query = f"{artifact_term(log, artifact)} {query}"
        if count:
            matches = log.count(query, group=group)
            found = matches > 0
            say(str(matches))
        elif everything:
            found = _show(log.scan(query, group=group), as_json)
        else:
            page = log.search(query, group=group, limit=limit or _DEFAULT_LIMIT, cursor=cursor)
            found = _show(page.events, as_json)
            if page.cursor:
                note(f"There are more: use --all, or --cursor {page.cursor}")
    if not found:
        if not count:
            note("No event matches.")
        for term in terms:
            if match := re.fullmatch(r"""([^\s:"']+):([^:"']* [^:"']*)""", term):
                note(f"""For one value with spaces, the quotes must get past the shell: '{match[1]}:"{match[2]}"'""")
        click.get_current_context().exit(FAILED)


def _show(events: Iterable["Event"], as_json: bool) -> bool:
    """Print the events, and return whether there were any."""
    shown = False
    if as_json:
        for event in events:
            say_json(event.to_dict())
            shown = True
    else:
        for line in event_table(events):
            say(line)
            shown = True
    return shown
