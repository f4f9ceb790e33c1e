"""The `tallystick` command. Each command imports the heavy parts only when it runs."""

import io
import os
import sys
from typing import Any

import click

from tallystick.cli import (
    access,
    backups,
    demo,
    digest,
    erase,
    escher,
    event_digest,
    evidence,
    item,
    keys,
    migrate,
    retention,
    search,
    serve,
    signed_json,
    templates,
    verifier,
    witness,
    witnessing,
    write,
)
from tallystick.cli.options import location_options
from tallystick.cli.output import FAILED, UNABLE, note
from tallystick.errors import NotFound, TallystickError, VerificationError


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


@click.group(cls=_Commands)
@click.version_option(package_name="tallystick")
@location_options
def tallystick() -> None:
    """An audit log that proves nothing was changed, and can still forget a person.

    Exit status: 0 fine; 1 verification failed, or no match; 2 bad input, or could not check.
    """


for _command in (
    write.init,
    write.append,
    write.record,
    search.search,
    erase.erase,
    evidence.checkpoint,
    evidence.prove,
    evidence.export,
    evidence.verify,
    verifier.verifier,
    keys.key,
    retention.retention,
    retention.hold,
    backups.backup,
    backups.restore,
    serve.serve,
    witnessing.witnessing,
    witness.witness,
    migrate.migrate,
    access.token,
    access.link,
    templates.template,
    signed_json.json_group,
    item.item,
    event_digest.event_digest,
    digest.digest,
    escher.escher,
    demo.demo,
):
    tallystick.add_command(_command)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if sys.stdin is None and "-" in sys.argv[1:]:
        note("Error: - was given, but standard input is closed")
        sys.exit(UNABLE)
    tallystick(prog_name="tallystick", windows_expand_args=False)
