"""The `preset` commands, which show the built-in presets of `append`."""

import click

from tallystick.cli.options import json_option, output_option
from tallystick.cli.output import open_output, say, say_json


@click.group()
def preset() -> None:
    """List and print the presets by which `append` reads other products' exports."""


@preset.command("list")
@json_option
def list_presets(as_json: bool) -> None:
    """List the built-in presets."""
    from tallystick.readers.presets import built_in, built_in_names

    for name in built_in_names():
        if as_json:
            say_json({"name": name, "title": built_in(name).title})
        else:
            say(f"{name:18}{built_in(name).title}")


@preset.command()
@click.argument("name")
@output_option
def show(name: str, output: str) -> None:
    """Print a preset, to change it and give it to `append --preset FILE`."""
    from tallystick.readers.presets import built_in_text

    text = built_in_text(name)
    with open_output(output) as file:
        file.write(text.encode())
