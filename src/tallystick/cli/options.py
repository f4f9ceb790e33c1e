"""Options that many commands share, and helpers that open the log and the input files that they name."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeVar

import click

from tallystick.cli.output import note
from tallystick.errors import InputError, StorageError, VerificationError, quoted

if TYPE_CHECKING:
    from tallystick import Log
    from tallystick.log.admin.reads import Read
    from tallystick.log.folder import Location
    from tallystick.log.state.handle import Handle
    from tallystick.log.state.keyring import Keyring
    from tallystick.store.protocol import Snapshot

Command = TypeVar("Command", bound=Callable[..., Any])

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
# Commands that always print JSON accept --json too, and ignore it.
always_json = click.option("--json", is_flag=True, hidden=True, expose_value=False)
# Every command that prints evidence has this, because PowerShell's `>` and `|` alter what is not ASCII.
output_option = click.option("-o", "--output", metavar="FILE", default="-", help="[default: standard output]")


def jobs_option(command: Command) -> Command:
    """Add --jobs. Parsing it also tunes the interpreter for bulk work, whether or not the option is given."""

    def choose(ctx: click.Context, option: click.Parameter, jobs: int | None) -> int:
        from tallystick.parallel import check_jobs, tune_for_bulk, usual_jobs

        tune_for_bulk()
        return usual_jobs() if jobs is None else check_jobs(jobs)

    text = "Processes that share the hashing. [default: one a processor, up to 4]"
    return click.option("--jobs", metavar="N", type=int, help=text, callback=choose)(command)


def location_options(command: Command) -> Command:
    """Add --data, --database and --log, which may stand before or after the command's name.

    Their values are not passed to the command. Read them with `location`, `data_folder` and `log_name`.
    """
    for name, metavar, text in (
        ("--log", "NAME", "Which of the folder's logs. [env: TALLYSTICK_LOG; default: default]"),
        ("--database", "URL", "The PostgreSQL database that holds the entries. [env: TALLYSTICK_DATABASE_URL]"),
        ("--data", "FOLDER", "The data folder. [env: TALLYSTICK_DATA; default: ./tallystick-data]"),
    ):
        command = click.option(name, metavar=metavar, help=text, expose_value=False, callback=_remember)(command)
    return command


def log_option(command: Command) -> Command:
    """Add --log alone, for a command that reaches the log through a server."""
    text = "Which of the server's logs. [env: TALLYSTICK_LOG; default: default]"
    return click.option("--log", metavar="NAME", help=text, expose_value=False, callback=_remember)(command)


def _remember(ctx: click.Context, option: click.Parameter, value: str | None) -> None:
    if value == "":
        raise click.BadParameter("it is empty")
    if value is not None:
        ctx.meta[f"tallystick.{option.name}"] = value


def assignments(flag: str, name: str, metavar: str, text: str) -> Callable[[Command], Command]:
    """Return a repeatable NAME=VALUE option, which the command receives as a dict."""

    def parse(ctx: click.Context, option: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
        pairs: dict[str, str] = {}
        for item in given:
            attribute, equals, value = item.partition("=")
            if not (attribute and equals):
                raise click.BadParameter(f"expected {metavar}, not {quoted(item)}")
            if attribute in pairs:
                raise click.BadParameter(f"{quoted(attribute)} is given twice")
            pairs[attribute] = value
        return pairs

    return click.option(flag, name, metavar=metavar, help=text, multiple=True, callback=parse)


def base_url_option(text: str) -> Callable[[Command], Command]:
    def check(ctx: click.Context, option: click.Parameter, url: str | None) -> str | None:
        return None if url is None else web_origin("--base-url", url)

    return click.option("--base-url", metavar="URL", envvar="TALLYSTICK_BASE_URL", help=text, callback=check)


def web_origin(flag: str, url: str) -> str:
    """Check that the URL is only a scheme, host and port, and return it in lower case with no trailing slash."""
    match = re.fullmatch(r"(https?://(?:(?:\*\.)?[a-z0-9_.-]+|\[[0-9a-f:.]+\])(?::[0-9]{1,5})?)/?", url.lower())
    if match is None:
        raise InputError(f"{flag} takes a scheme and host with no path, such as https://example.com, not {quoted(url)}")
    return match[1]


def login_name() -> str:
    import getpass

    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container may run under a user who has no name.
        return "command line"


def data_folder() -> Path:
    return Path(_setting("data", "tallystick-data"))


def check_outside_data_folder(output: str) -> None:
    if output != "-" and Path(output).resolve().is_relative_to(data_folder().resolve()):
        raise InputError(
            f"{output} is inside the data folder, where no copy may outlive an erasure; write it elsewhere"
        )


def log_name() -> str:
    return _setting("log", "default")


def location() -> "Location":
    from tallystick.log.folder import Location

    return Location(data_folder(), _setting("database", "", "DATABASE_URL") or None, private_keys=_private_keys())


def open_log(*, create: bool = False, origin: str | None = None) -> "Log":
    from tallystick import Log
    from tallystick.log.api import handle_of
    from tallystick.log.state.clock import clock_warning

    place, name = location(), log_name()
    key = place.private_keys.get(name)
    log = Log(place.folder, database=place.database, name=name, create=create, origin=origin, private_key=key)
    if warning := clock_warning(handle_of(log)):
        note(f"Warning: {warning}.")
    return log


@contextmanager
def open_handle() -> Iterator["Handle"]:
    """Open the log for a command that does what `Log` has no public method for."""
    from tallystick.log.api import handle_of

    with open_log() as log:
        yield handle_of(log)


@contextmanager
def open_snapshot() -> Iterator[tuple["Snapshot", "Keyring"]]:
    """Open the log, and yield a read snapshot with the keyring, set to the key that signed that snapshot's head."""
    with open_handle() as handle, handle.store.reading() as view:
        handle.keys.follow(view)
        yield view, handle.keys


def note_read(handle: "Handle", read: "Read", target: str | None = None, **fields: str | None) -> None:
    """Record a command's read, if the log records reads. A backup or a damaged log can be read all the same."""
    from tallystick.log.admin.reads import record_read

    try:
        record_read(handle, read, by=login_name(), target=target, **fields)
    except (StorageError, VerificationError) as error:
        note(f"Warning: this read could not be recorded: {error}")


@contextmanager
def open_to_read(read: "Read", **fields: str | None) -> Iterator["Log"]:
    """Open the log for a command that shows its events, once `note_read` has recorded that."""
    from tallystick.log.api import handle_of

    with open_log() as log:
        note_read(handle_of(log), read, **fields)
        yield log


def may_start_log() -> bool:
    """Return whether a command may create the selected log implicitly: only the default log, or a folder's first.

    Any other log needs `init`, so that a mistyped --log does not start a new history.
    """
    from tallystick.log.folder import log_names

    return log_name() == "default" or not log_names(location())


def warn_of_old_copy() -> None:
    """Warn if a migration to PostgreSQL left the SQLite file behind, since no erasure reaches that file."""
    from tallystick.log.folder import left_behind

    if file := left_behind(data_folder()):
        note(f"Warning: no erasure reaches the copy that `tallystick migrate` left in {file}; see its --remove-source.")


def open_or_start_log() -> "Log":
    """Open the log, creating it if `may_start_log` allows, and tell the user if it is new."""
    from tallystick.log.api import handle_of

    log = open_log(create=may_start_log())
    if handle_of(log).is_new:
        note(f"Created a log in {data_folder()}. Its public key is {log.public_key}")
    return log


@contextmanager
def naming_input(path: str) -> Iterator[None]:
    """Prefix the file's name to any InputError raised in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{'standard input' if path == '-' else path}: {error}") from None


@contextmanager
def open_input(path: str) -> Iterator[IO[bytes]]:
    """Open a file, or standard input for -, and prefix its name to any InputError raised in the block."""
    with naming_input(path), click.open_file(path, "rb") as file:
        yield file


def read_text(path: str, *, limit: int) -> str:
    """Return the text of a file of up to `limit` bytes, in UTF-8 or, with a byte-order mark, in UTF-8 or UTF-16."""
    with open_input(path) as file:
        data = file.read(limit + 1)
        if len(data) > limit:
            raise InputError(f"it has more than {limit:,} bytes")
        encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            raise InputError(f"byte {error.start} is not {error.encoding.upper()}; save the file as UTF-8") from None


def _private_keys() -> dict[str, str]:
    """Return the private keys in the environment, by log name.

    TALLYSTICK_PRIVATE_KEY is for the default log, and TALLYSTICK_PRIVATE_KEY_EU__WEST for the log eu-west.
    """
    found = ((re.fullmatch(r"TALLYSTICK_PRIVATE_KEY(?:_(.+))?", name), text) for name, text in os.environ.items())
    return {(match[1] or "default").lower().replace("__", "-"): text for match, text in found if match and text}


def _setting(name: str, default: str, variable: str = "") -> str:
    """Return a location option's value: from the command line, or else the environment, or else the default."""
    given = click.get_current_context().meta.get(f"tallystick.{name}")
    return given or os.environ.get(f"TALLYSTICK_{variable or name.upper()}") or default
