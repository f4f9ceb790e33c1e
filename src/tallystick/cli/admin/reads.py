"""The `record-reads` command."""

import click

from tallystick.cli.options import json_option, location_options, login_name, open_handle
from tallystick.cli.output import say_either


@click.command()
@click.argument("setting", type=click.Choice(["on", "off"]), required=False)
@json_option
@location_options
def record_reads(setting: str | None, as_json: bool) -> None:
    """Show or set whether the log records who made a link, searched, viewed or exported. It is off at first."""
    from tallystick.log.admin.reads import set_recording
    from tallystick.log.state.settings import read_settings

    with open_handle() as handle:
        if setting is not None:
            set_recording(handle, setting == "on", by=login_name())
        with handle.store.reading() as view:
            is_on = read_settings(view, handle.keys).record_reads
    say_either(as_json, {"record_reads": is_on}, f"Reads are {'recorded' if is_on else 'not recorded'}.")
