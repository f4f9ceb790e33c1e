"""The `tail` command."""

import sys

import click

from tallystick.cli.options import always_json, location_options, open_to_read
from tallystick.cli.output import say_json


@click.command()
@click.option(
    "--after", metavar="INDEX", type=click.IntRange(-1), help="Begin after this entry. [default: at the first]"
)
@click.option("--group", metavar="ID", help="Only this group's entries.")
@click.option("--follow", is_flag=True, help="Go on printing entries as they are recorded.")
@always_json
@location_options
def tail(after: int | None, group: str | None, follow: bool) -> None:
    """Print entries in the log's order, one line of JSON each. An erasure names the events that it touched."""
    position = -1 if after is None else after
    with open_to_read("feed", group=group) as log:
        while True:
            feed = log.feed(after=position, group=group, wait=60 if follow else 0)
            for event in feed.events:
                say_json(event.to_dict())
            sys.stdout.flush()
            position = feed.after
            if not (follow or feed.more):
                return
