"""The `stream` commands."""

import os
from typing import Any

import click

from tallystick.cli.admin.serve import stream_networks_option
from tallystick.cli.options import json_option, location_options, login_name, open_handle, open_snapshot, read_text
from tallystick.cli.output import counted, note, say, say_either, say_json
from tallystick.errors import TallystickError


@click.group()
@location_options
def stream() -> None:
    """Send entries to a webhook, a SIEM or a bucket. A running server delivers them."""


@stream.command()
@click.argument("name")
@click.option("--to", required=True, type=click.Choice(["webhook", "splunk", "datadog", "otlp", "s3"]))
@click.option("--url", metavar="URL", required=True, help="The destination's address.")
@click.option(
    "--token-file", metavar="FILE", help="Holds its token; - is standard input. [env: TALLYSTICK_STREAM_TOKEN]"
)
@click.option("--token-header", metavar="NAME", default="", help="For OTLP: the header whose whole value is the token.")
@click.option("--region", metavar="NAME", default="", help="For S3. [default: the one in the URL, or us-east-1]")
@click.option("--group", metavar="ID", help="Send only this group's entries.")
@click.option("--omit", metavar="ATTRIBUTE", multiple=True, help="Leave it out. It may end in .*")
@click.option("--ocsf", is_flag=True, help="Send each entry as an OCSF event.")
@click.option("--from-start", is_flag=True, help="Also send the entries that the log already has.")
@click.option("--replace", is_flag=True, help="Take over from the stream of this name, as for a new token.")
@json_option
@location_options
def add(
    name: str,
    to: str,
    url: str,
    token_file: str | None,
    token_header: str,
    region: str,
    group: str | None,
    omit: tuple[str, ...],
    ocsf: bool,
    from_start: bool,
    replace: bool,
    as_json: bool,
) -> None:
    """Add a stream. A webhook without a token is given a secret, which is shown only now."""
    from tallystick.log.admin.streams import Target, add_stream
    from tallystick.streams import managing

    token = read_text(token_file, limit=1 << 16) if token_file else os.environ.get("TALLYSTICK_STREAM_TOKEN", "")
    if token_file and not token.strip():
        raise click.UsageError("the token's file is empty")
    given = Target(url, token.strip(), token_header, region)
    wanted, target = managing.define(to, given, group=group, omit=omit, ocsf=ocsf)
    with open_handle() as handle:
        added = add_stream(handle, name, wanted, target, by=login_name(), from_start=from_start, replacing=replace)
        with handle.store.reading() as view:
            described = managing.describe(view, handle.keys, name, added)
            if group is not None and described["behind"] == 0 and view.tenant(group) is None:
                note("Warning: the log has no entry of that group yet.")
        secret = managing.new_secret(handle.keys, added)
    verb = "Replaced" if replace else "Added"
    until = f" after `stream resume {name}`" if added.paused else ""
    say_either(as_json, described | secret, f"{verb} {name}, which a running server delivers to {added.origin}{until}.")
    if secret and not as_json:
        say(f"Its secret, which is not shown again: {secret['secret']}")


@stream.command("list")
@json_option
@location_options
def list_(as_json: bool) -> None:
    """List the streams, and how each is doing."""
    from tallystick.streams.managing import describe_all

    with open_snapshot() as (view, keys):
        streams = describe_all(view, keys)
    for described in streams:
        if as_json:
            say_json(described)
        else:
            _show(described)


@stream.command()
@click.argument("name")
@stream_networks_option
@json_option
@location_options
def test(name: str, stream_networks: tuple[str, ...], as_json: bool) -> None:
    """Send a test notice to the stream's destination."""
    import asyncio

    from tallystick.log.admin.streams import find_stream
    from tallystick.log.state.settings import read_settings
    from tallystick.streams.connection import Undelivered
    from tallystick.streams.managing import send_test

    with open_snapshot() as (view, keys):
        found = find_stream(read_settings(view, keys), name)
    try:
        asyncio.run(send_test(keys, found, stream_networks))
    except Undelivered as failure:
        raise TallystickError(f"{found.origin} did not take the test: {failure}") from None
    say_either(as_json, {"name": name, "origin": found.origin}, f"{found.origin} took the test.")


@stream.command()
@click.argument("name")
@json_option
@location_options
def pause(name: str, as_json: bool) -> None:
    """Stop sending, and keep the stream's position."""
    _change(name, "pause", as_json)


@stream.command()
@click.argument("name")
@json_option
@location_options
def resume(name: str, as_json: bool) -> None:
    """Go on from the stream's position at once, after a pause or a failure."""
    _change(name, "resume", as_json)


@stream.command()
@click.argument("name")
@json_option
@location_options
def remove(name: str, as_json: bool) -> None:
    """Remove a stream, with its token and its position."""
    _change(name, "remove", as_json)


def _change(name: str, verb: str, as_json: bool) -> None:
    from tallystick.log.admin.streams import change_stream

    with open_handle() as handle:
        change_stream(handle, name, verb, by=login_name())
    say_either(as_json, {"name": name}, f"{verb.capitalize()}d {name}.")


def _show(one: dict[str, Any]) -> None:
    options = {
        f"group {one['group']}": one["group"],
        "as OCSF": one["ocsf"],
        f"without {' '.join(one['omit'])}": one["omit"],
        "added through the API": one["guarded"],
    }
    progress = {
        f"{counted(one['behind'], 'entry', 'entries')} waiting": one["behind"] is not None,
        "its group's record is damaged": one["behind"] is None,
        f"last delivery {one['delivered']}": one["delivered"],
        f"{one['rejected']} discarded by the destination": one["rejected"],
    }
    say(", ".join([f"{one['name']}: {one['to']} at {one['origin']}", *filter(options.get, options)]))
    say(", ".join([f"  {one['state']}", *filter(progress.get, progress)]))
    if one["error"]:
        is_waiting = one["state"] == "failing"
        say(f"  {one['error']}; " + (f"next try {one['retry']}" if is_waiting else "`stream resume` tries again"))
