"""The `tallystick` command. Each command imports the heavy parts only when it runs."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Any

import click

from tallystick.cli.options import location_options
from tallystick.cli.output import FAILED, UNABLE, note
from tallystick.errors import NotFound, TallystickError, VerificationError

# Module -> its commands.
_MODULES = {
    "admin.access": "token link",
    "admin.backups": "backup restore",
    "admin.holds": "hold",
    "admin.keys": "key",
    "admin.migrate": "migrate",
    "admin.retention": "retention",
    "admin.serve": "serve",
    "admin.templates": "template",
    "admin.witness": "witness",
    "admin.witnessing": "witnessing",
    "log.demo": "demo",
    "log.erase": "erase",
    "log.evidence": "checkpoint prove export",
    "log.search": "search",
    "log.verifier": "verifier",
    "log.verify": "verify",
    "log.write": "init append record",
    "schemes.digest": "digest",
    "schemes.escher": "escher",
    "schemes.event_digest": "event-digest",
    "schemes.item": "item",
    "schemes.signed_json": "json",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}


class _OnDemand(Mapping[str, click.Command]):
    """The commands, each of which is loaded only when it is asked for."""

    def __getitem__(self, name: str) -> click.Command:
        module = import_module(f"tallystick.cli.{_HOMES[name]}")
        command: click.Command = getattr(module, "json_group" if name == "json" else name.replace("-", "_"))
        return command

    def __iter__(self) -> Iterator[str]:
        return iter(_HOMES)

    def __len__(self) -> int:
        return len(_HOMES)


class _Commands(click.Group):
    """Turns every error into one message and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            try:
                return super().invoke(ctx)
            finally:
                sys.stdout.flush()
        except (click.ClickException, click.exceptions.Exit):
            raise
        except BrokenPipeError:
            _discard_output()
            raise click.exceptions.Exit(141) from None
        except (KeyboardInterrupt, click.Abort):
            status, message = 130, "Interrupted."
        except VerificationError as error:
            status, message = FAILED, f"Verification failed: {error}"
        except TallystickError as error:
            status, message = FAILED if isinstance(error, NotFound) else UNABLE, f"Error: {error}"
        except OSError as error:
            _discard_output()
            place = f"{error.filename}: " if error.filename else ""
            status, message = UNABLE, f"Error: {place}{error.strerror or error}"
        except Exception as error:
            status, message = UNABLE, f"Error: Tallystick did not expect {type(error).__name__}: {error}"
        note(message)
        raise click.exceptions.Exit(status)


def _discard_output() -> None:
    """Python flushes once more as it exits, and would complain again."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@click.group(cls=_Commands, commands=_OnDemand())
@click.version_option(package_name="tallystick")
@location_options
def tallystick() -> None:
    """An audit log that proves nothing was changed, and can still forget a person.

    Exit status: 0 fine; 1 verification failed, or no match; 2 bad input, or could not check.
    """


def main() -> None:
    # A quarter of a short command would go on looking for garbage among its modules, as they load and at its end.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if sys.stdin is None and "-" in sys.argv[1:]:
        note("Error: - was given, but standard input is closed")
        sys.exit(UNABLE)
    tallystick(prog_name="tallystick", windows_expand_args=False)
