"""The `event-digest` command, which computes the digest that Retraced returns for an event."""

from typing import Literal

import click

from tallystick.cli.options import json_option
from tallystick.cli.output import note, say
from tallystick.cli.schemes.files import check_option, file_text, report_hash
from tallystick.errors import require_text


@click.command("event-digest")
@click.argument("file")
@click.option("--id", "event_id", metavar="ID", required=True, help="The id that the server gave the event.")
@click.option(
    "--form",
    type=click.Choice(["sdk", "published"]),
    default="sdk",
    help="Hash an event without fields as the SDKs do, or as the published example does. [default: sdk]",
)
@click.option("--show", is_flag=True, help="First print the string that is hashed.")
@check_option
@json_option
def event_digest(
    file: str, event_id: str, form: Literal["sdk", "published"], show: bool, check: str | None, as_json: bool
) -> None:
    """Print the Retraced digest of the event in a JSON file."""
    from tallystick.schemes import _json_text
    from tallystick.schemes.event_digest import canonical_string, digest_event

    require_text("--id", event_id)
    with file_text(file) as text:
        event = _json_text.read(text)
        digest = digest_event(event, event_id=event_id, form=form)
    for flag in ("is_failure", "is_anonymous"):
        if event.get(flag) == "false":
            note(f'Warning: {flag} is the text "false". It counts as true, as in the Node SDK; the server differs.')
    shown = {"string": canonical_string(event, event_id=event_id, form=form)} if show else {}
    if show and not as_json:
        say(shown["string"])
    report_hash("digest", digest, check, as_json, **shown)
