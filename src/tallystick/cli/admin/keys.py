"""The `key` commands, which show and rotate the log's signing key."""

import sys

import click

from tallystick.cli.options import json_option, location_options, login_name, open_handle, open_log, open_snapshot
from tallystick.cli.output import note, say, say_either, say_json

_stolen = click.option("--stolen", is_flag=True, help="Also replace the secret, which ends all credentials and links.")


@click.group()
@location_options
def key() -> None:
    """The log's signing key."""


@key.command()
@click.option("--all", "everything", is_flag=True, help="Every key that the log has had, oldest first.")
@json_option
@location_options
def show(everything: bool, as_json: bool) -> None:
    """Print the public key, and note the fingerprint by which the viewer and the offline verifier show it."""
    from tallystick.evidence.keys import PublicKey
    from tallystick.log.state.head import open_head

    if everything:
        with open_snapshot() as (view, keys):
            shown = open_head(view, keys).history.keys
    else:
        with open_log() as log:
            shown = (PublicKey.parse(log.public_key),)
    for public in shown:
        if as_json:
            say_json({"key": str(public), "fingerprint": public.fingerprint})
        else:
            say(str(public))
            note(f"Fingerprint: {public.fingerprint}")


@key.command()
@_stolen
@json_option
@location_options
def rotate(stolen: bool, as_json: bool) -> None:
    """Hand the log over to a new key, and print its public half. Verifiers can go on using the old one."""
    from tallystick.log.admin import rotation

    with open_handle() as handle:
        new = str(rotation.rotate(handle, stolen=stolen, by=login_name()))
        if handle.keys.source.given is None:
            note("The old private key is deleted. Back up the keys folder again, and destroy older copies of it.")
        else:
            note("Now remove the first two lines, which are the old key, from where the keys are kept.")
    if stolen:
        note("All credentials and links have ended. Give every verifier the new public key: the thief has the old one.")
        note("Any streams are paused. Check `tallystick stream list`, replace their tokens, and resume them.")
    say_either(as_json, {"key": new}, new)


@key.command()
@_stolen
@json_option
@location_options
def prepare(stolen: bool, as_json: bool) -> None:
    """Make the next key without using it yet, so that every server can be given it before `key rotate`."""
    from tallystick.log.admin import rotation
    from tallystick.log.state.keyring import format_keys

    with open_handle() as handle:
        pairs, source = rotation.prepare_successor(handle, stolen=stolen), handle.keys.source
    private = None if source.given is None else format_keys(pairs)
    if as_json:
        say_json({"key": str(pairs[1].signing.public), "private_keys": private})
    elif private:
        sys.stdout.write(private)
    if private is None:
        note(f"{source.file} now holds the next key too. Copy it to each server that has a folder of its own.")
    else:
        note("Those are the private key in use and the next one. Give every server this in place of its key.")
    note(f"Then run `tallystick key rotate{' --stolen' * stolen}`. The public key will be {pairs[1].signing.public}")
