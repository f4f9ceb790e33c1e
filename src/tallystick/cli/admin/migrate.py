"""The `migrate` command, which moves a data folder's logs to another database."""

import click

from tallystick.cli.options import json_option, location, location_options
from tallystick.cli.output import counted, note, say, say_json


@click.command()
@click.option("--to", metavar="URL", help="An empty PostgreSQL database, or `sqlite` for the data folder's log.db.")
@click.option("--remove-source", is_flag=True, help="Once the copy verifies, delete the logs from where they were.")
@click.option("--cancel", is_flag=True, help="Give up an unfinished move, and take writes again.")
@json_option
@location_options
def migrate(to: str | None, remove_source: bool, cancel: bool, as_json: bool) -> None:
    """Move every log of the data folder to another database. If it is interrupted, run it again.

    The logs take no writes meanwhile. Proofs, checkpoints and credentials stay valid.
    """
    from tallystick.log.recovery import migrate as migrate_module

    if cancel == (to is not None) or (cancel and remove_source):
        raise click.UsageError("give either --to or --cancel")
    if cancel:
        names = migrate_module.cancel(location())
        if as_json:
            say_json({"cancelled": names})
        note(
            f"Cancelled the move of {counted(len(names), 'log')}. Delete the partial copy: no erasure reaches it."
            if names
            else "No move was under way."
        )
        return
    with migrate_module.migration(location(), None if to == "sqlite" else to, note) as move:
        logs, source, target = move.run(), move.source.place, move.target.place
        if remove_source:
            move.source.remove()
    if as_json:
        say_json({"logs": [log._asdict() for log in logs], "source_removed": remove_source})
    else:
        for log in logs:
            say(f"{log.name}: {counted(log.size, 'entry', 'entries')}, equal roots")
            say(f"  {log.source_root}  {source}")
            say(f"  {log.target_root}  {target}")
    how = "leave out --database and" if to == "sqlite" else "give its URL as --database or"
    note(f"The logs are now in {target}: {how} TALLYSTICK_DATABASE_URL, and restart the servers.")
    note(
        f"They were removed from {source}."
        if remove_source
        else f"Warning: {source} keeps a copy that no erasure reaches. To delete it, repeat this with --remove-source."
    )
