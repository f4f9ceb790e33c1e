"""The `item` commands, which hash and redact JSON by the Registers item hash or by objecthash."""

import click

from tallystick.cli.options import Command, always_json, json_option
from tallystick.cli.output import note, say_json
from tallystick.cli.schemes.files import check_option, file_text, report_hash
from tallystick.schemes._markers import WRITTEN

_algorithm_option = click.option(
    "--algorithm",
    type=click.Choice(list(WRITTEN)),
    default="sha256",
    is_eager=True,  # The length of --check depends on it.
    help="The hash function, which markers must share. [default: sha256]",
)


def _mode_options(command: Command) -> Command:
    for flag, text in (
        ("--nfc", "objecthash: normalise text and keys."),
        ("--integers", "objecthash: hash integers as such, not as floats."),
        ("--objecthash", "Use general objecthash, for any JSON. Its hashes differ from item hashes."),
    ):
        command = click.option(flag, is_flag=True, help=text)(command)
    return command


@click.group()
def item() -> None:
    """Hashes of JSON that stay the same when a value is redacted."""


@item.command("hash")
@click.argument("file")
@check_option
@click.option("--no-markers", is_flag=True, help="For new data: refuse text that would be taken for a marker.")
@click.option("--strict-names", is_flag=True, help="Require the Registers specification's pattern for names.")
@_algorithm_option
@_mode_options
@json_option
def hash_command(
    file: str,
    check: str | None,
    no_markers: bool,
    strict_names: bool,
    algorithm: str,
    objecthash: bool,
    integers: bool,
    nfc: bool,
    as_json: bool,
) -> None:
    """Print the hash of the item in a JSON file."""
    from tallystick.schemes import item_hash, object_hash

    _check_mode(
        objecthash,
        {"--strict-names": strict_names, "--algorithm": algorithm != "sha256"},
        {"--integers": integers, "--nfc": nfc},
    )
    with file_text(file) as text:
        if objecthash:
            value = object_hash.decode(text)
            found = object_hash.hash_object(value, integers=integers, nfc=nfc, allow_markers=not no_markers)
        else:
            value = item_hash.decode(text, algorithm=algorithm)
            found = item_hash.hash_item(
                value, allow_markers=not no_markers, strict_names=strict_names, algorithm=algorithm
            )
    report_hash("hash", found, check, as_json)


@item.command()
@click.argument("file")
@click.option("--attribute", "attributes", metavar="NAME", multiple=True, help="Redact this value. Repeatable.")
@click.option("--member", "members", metavar="TEXT", multiple=True, help="Only this member of the set. Repeatable.")
@click.option("--path", "paths", metavar="POINTER", multiple=True, help="objecthash: such as /a/0/b. Repeatable.")
@click.option("--with-key", is_flag=True, help="objecthash: redact the member's key as well.")
@_algorithm_option
@_mode_options
@always_json
def redact(
    file: str,
    attributes: tuple[str, ...],
    members: tuple[str, ...],
    paths: tuple[str, ...],
    with_key: bool,
    algorithm: str,
    objecthash: bool,
    integers: bool,
    nfc: bool,
) -> None:
    """Print the item with markers in place of values. Its hash stays the same."""
    from tallystick.schemes import item_hash, object_hash

    _check_mode(
        objecthash,
        {"--attribute": attributes, "--member": members, "--algorithm": algorithm != "sha256"},
        {"--path": paths, "--with-key": with_key, "--integers": integers, "--nfc": nfc},
    )
    if not (attributes or paths):
        raise click.UsageError(f"say what to redact with {'--path' if objecthash else '--attribute'}")
    if members and len(attributes) > 1:
        raise click.UsageError("--member goes with a single --attribute")
    if "" in paths:  # An empty path is more likely an unset shell variable than a wish to redact everything.
        raise click.UsageError("--path is empty")
    with file_text(file) as text:
        value = object_hash.decode(text) if objecthash else item_hash.decode(text, algorithm=algorithm)
        # The deepest paths go first, because redacting a parent removes the path to its children.
        for path in sorted(dict.fromkeys(paths), key=lambda path: -path.count("/")):
            value = object_hash.redact(value, path, with_key=with_key, integers=integers, nfc=nfc)
        for attribute in attributes:
            for member in members or (None,):
                value = item_hash.redact(value, attribute, member=member, algorithm=algorithm)
    say_json(value)
    note("Markers are not salted: a value that can be guessed can be recovered from its marker.")


def _check_mode(objecthash: bool, for_items: dict[str, object], for_objects: dict[str, object]) -> None:
    """Refuse any option that belongs to the other mode. Each dict maps a mode's flags to their values."""
    for flag, given in (for_items if objecthash else for_objects).items():
        if given:
            raise click.UsageError(f"{flag} {'does not go with' if objecthash else 'needs'} --objecthash")
