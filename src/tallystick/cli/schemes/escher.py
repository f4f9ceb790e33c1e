"""The `escher` commands, which sign, presign and verify HTTP requests by Escher's or AWS's rules.

The commands share most options. Each collects those in a dict, `given`, which the helpers at the end interpret.
"""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import click

from tallystick.cli.options import Command, json_option, naming_input, read_text
from tallystick.cli.output import FAILED, note, printable, say, say_json
from tallystick.errors import InputError

if TYPE_CHECKING:
    from tallystick.schemes.escher import Credentials, Profile

_SECRET = "TALLYSTICK_ESCHER_SECRET"
_SESSION_TOKEN = "TALLYSTICK_ESCHER_SESSION_TOKEN"
_MAX_FILE = 1 << 20

_NAMES = ("prefix", "vendor", "auth_header", "date_header", "clock_skew")
_AWS_SETTINGS = ("region", "service", "unsigned_payload", "accept_as_sent", *_NAMES)
# Profile -> the settings that it requires, and all the settings that it accepts.
_SETTINGS = {
    "escher": (("scope",), ("scope", "hash", "any_method", *_NAMES)),
    "aws": (("region", "service"), _AWS_SETTINGS),
    "s3": (("region",), _AWS_SETTINGS),
}


def _options(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """Combine click decorators into one, keeping their order in --help."""

    def apply(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def _parse_time(ctx: click.Context, option: click.Parameter, text: str | None) -> datetime | None:
    try:
        moment = None if text is None else datetime.fromisoformat(text)
    except ValueError:
        raise click.BadParameter("expected a time like 2024-03-05T10:20:30Z") from None
    if moment and moment.tzinfo is None:
        raise click.BadParameter("add a time zone, such as Z")
    return moment


_common = _options(
    click.argument("url"),
    click.option("-X", "--method", metavar="METHOD", help="[default: GET, or POST with --body]"),
    click.option("-H", "--header", "header_lines", metavar="'NAME: VALUE'|@FILE", multiple=True, help="Repeatable."),
    click.option("--body", "body_file", metavar="FILE", help="The body, byte for byte."),
    click.option("--key-id", metavar="ID", envvar="TALLYSTICK_ESCHER_KEY_ID", show_envvar=True, required=True),
    click.option("--secret-file", metavar="FILE", help=f"Holds the secret. [default: the variable {_SECRET}]"),
    click.option("--profile", "rules", type=click.Choice(list(_SETTINGS)), help="[default: escher; aws with --region]"),
    click.option("--scope", metavar="SCOPE", help="Escher's credential scope."),
    click.option("--region", metavar="REGION", help="For aws and s3."),
    click.option("--service", metavar="SERVICE", help="For aws."),
    click.option("--prefix", metavar="NAME", help="Of the algorithm. [default: ESR or AWS4]"),
    click.option("--vendor", metavar="NAME", help="In the parameters of presigned URLs. [default: Escher or Amz]"),
    click.option("--auth-header", metavar="NAME", help="[default: X-Escher-Auth or Authorization]"),
    click.option("--date-header", metavar="NAME", help="[default: X-Escher-Date or X-Amz-Date]"),
    click.option("--now", metavar="TIME", callback=_parse_time, help="An ISO 8601 time, in place of the clock's."),
    click.option("--explain", is_flag=True, help="Also show the canonical request and the string to sign."),
    json_option,
)
_signing = _options(
    click.option("--hash", type=click.Choice(["SHA256", "SHA512"], case_sensitive=False), help="For escher."),
    click.option("--session-token-file", metavar="FILE", help=f"For aws and s3. [default: {_SESSION_TOKEN}]"),
)
_unsigned_payload = click.option("--unsigned-payload", is_flag=True, default=None, help="AWS: the body is not signed.")
_any_method = click.option("--any-method", is_flag=True, default=None, help="Escher: allow an unregistered method.")


@click.group()
def escher() -> None:
    """Sign and check HTTP requests and URLs, by Escher's or AWS's rules."""


@escher.command()
@_common
@_signing
@_unsigned_payload
@_any_method
@click.option("--sign-header", metavar="NAME", multiple=True, help="Sign only these and the mandatory ones.")
def sign(url: str, sign_header: tuple[str, ...], explain: bool, as_json: bool, **given: Any) -> None:
    """Print the headers to send, as `curl -H @FILE` reads them."""
    from tallystick.schemes.escher import Request, sign
    from tallystick.schemes.escher._request import pairs
    from tallystick.schemes.escher._urls import Url

    profile, credentials = _profile(given), _credentials(given)
    with _message(given) as (method, headers, body):
        # The printed headers must be exactly the signed ones, but `say` would escape tabs and other control characters.
        headers = [(name, value.replace("\t", " ")) for name, value in headers]
        for name, value in headers:
            if printable(value) != value:
                raise InputError(f"the header {name} holds a character that cannot be printed")
        parts = Url.parse(url)
        request = Request.from_url(method, parts.with_target(profile._tidy(parts.path) + parts.query), headers, body)
        signed = sign(request, credentials, profile, sign_headers=sign_header or None, now=given["now"])
    to_send = parts.with_target(signed.request.target, keep_default_port=True)
    _warn_of_dots(Url.parse(to_send).path)
    lines = list(pairs(signed.request.headers))
    if as_json:
        say_json({"method": signed.request.method, "url": to_send, "headers": lines, **_steps(signed, explain)})
        return
    _explain(_steps(signed, explain))
    if not url.partition("#")[0].endswith((signed.request.target, signed.request.target.removeprefix("/"))):
        note(f"Send it to {parts.scheme}://{parts.host()}{signed.request.target}")
    for name, value in lines:
        say(f"{name}: {value}" if value else f"{name};")  # curl drops a header that has only a colon.


@escher.command()
@_common
@_signing
@_unsigned_payload
@click.option("--expires", metavar="SECONDS", type=int, help="[default: 86400 for escher, else 3600]")
def presign(url: str, expires: int | None, explain: bool, as_json: bool, **given: Any) -> None:
    """Print a URL that works without the secret until it expires."""
    from tallystick.schemes.escher import presign
    from tallystick.schemes.escher._urls import Url

    profile, credentials = _profile(given), _credentials(given)
    with _message(given) as (method, headers, body):
        link = presign(
            url, credentials, profile, expires=expires, method=method, headers=headers, body=body, now=given["now"]
        )
    parts = Url.parse(link.url)
    _warn_of_dots(parts.path)
    if parts.host() != parts.host(keep_default_port=True):
        note(f"Warning: :{parts.port} is signed, but browsers and curl leave it out. Remove it from the URL.")
    if as_json:
        say_json({"url": link.url, **_steps(link, explain)})
    else:
        _explain(_steps(link, explain))
        say(link.url)


@escher.command()
@_common
@_unsigned_payload
@_any_method
@click.option("--require-signed", metavar="NAME", multiple=True, help="A header that must be signed. Repeatable.")
@click.option("--clock-skew", metavar="SECONDS", type=int, help="[default: 300]")
@click.option("--accept-as-sent", is_flag=True, default=None, help="AWS: allow a path and query signed as sent.")
def verify(url: str, require_signed: tuple[str, ...], explain: bool, as_json: bool, **given: Any) -> None:
    """Check a presigned URL, or a request with its headers and body."""
    from tallystick.schemes.escher import AuthenticationError, Request, authenticate, authenticate_url

    profile, keys = _profile(given), {given["key_id"]: _secret(given)}
    policy: dict[str, Any] = {"require_signed": require_signed, "now": given["now"]}
    try:
        with _message(given) as (method, headers, body):
            if any(name.lower() == profile.auth_header.lower() for name, _ in headers):
                with Path(os.devnull).open("wb") as nowhere:
                    request = Request.from_url(method, url, headers, body)
                    result = authenticate(request, keys, profile, body_to=nowhere, **policy)
            else:
                result = authenticate_url(url, keys, profile, method=method, headers=headers, body=body, **policy)
    except AuthenticationError as error:
        if as_json:
            say_json({"verified": False, "code": error.code, "reason": error.reason, **_steps(error, explain)})
        else:
            _explain(_steps(error, explain))
            say(f"FAILED: {error}")
        click.get_current_context().exit(FAILED)
    facts = {name: getattr(result, name) for name in ("key_id", "signed_headers", "presigned", "body_signed")}
    times = {name: f"{getattr(result, name):%Y-%m-%dT%H:%M:%SZ}" for name in ("signed_at", "valid_until")}
    if as_json:
        say_json({"verified": True, **facts, **times, **_steps(result, explain)})
        return
    _explain(_steps(result, explain))
    say(f"Verified: signed by {result.key_id} at {times['signed_at']}, valid until {times['valid_until']}.")
    say(f"  Signed headers  {', '.join(result.signed_headers)}")
    if not result.body_signed:
        say("  The body is not signed.")


def _warn_of_dots(path: str) -> None:
    if {".", ".."} & set(path.split("/")):
        note("Warning: . and .. in the path are signed, but most clients resolve them. Give curl --path-as-is.")


def _profile(given: dict[str, Any]) -> "Profile":
    """Build the signing profile from the options, refusing any setting that is missing or does not belong to it."""
    from tallystick.schemes.escher import AwsProfile, EscherProfile, S3Profile

    rules = given["rules"] or ("s3" if given["service"] == "s3" else "aws" if given["region"] else "escher")
    needed, taken = _SETTINGS[rules]
    settings = {
        name: given[name] for name in ("scope", "hash", "any_method", *_AWS_SETTINGS) if given.get(name) is not None
    }
    for name in settings:
        if name not in taken:
            raise click.UsageError(f"--{name.replace('_', '-')} does not go with the {rules} profile")
    for name in needed:
        if name not in settings:
            raise click.UsageError(f"the {rules} profile needs --{name}")
    kinds: dict[str, Callable[..., Profile]] = {"escher": EscherProfile, "aws": AwsProfile, "s3": S3Profile}
    return kinds[rules](**settings)


def _credentials(given: dict[str, Any]) -> "Credentials":
    from tallystick.schemes.escher import Credentials

    return Credentials(given["key_id"], _secret(given), _one_line(given["session_token_file"], _SESSION_TOKEN))


def _secret(given: dict[str, Any]) -> str:
    files = [given["secret_file"], given["body_file"], given.get("session_token_file")]
    if files.count("-") + given["header_lines"].count("@-") > 1:
        raise click.UsageError("only one file can be standard input")
    secret = _one_line(given["secret_file"], _SECRET)
    if secret is None:
        raise click.UsageError(f"give the secret in {_SECRET} or with --secret-file")
    return secret


def _one_line(path: str | None, variable: str) -> str | None:
    """Return the single line in the file at `path` or, without a path, the value of the environment variable."""
    if path is None:
        return os.environ.get(variable) or None
    text = read_text(path, limit=_MAX_FILE).strip()
    with naming_input(path):
        if not text or not text.isprintable():
            raise InputError("expected one line of text")
    return text


@contextmanager
def _message(given: dict[str, Any]) -> Iterator[tuple[str, list[tuple[str, str]], IO[bytes] | bytes]]:
    """Yield the request's method, headers and body. A piped body is copied first, so that it is seekable."""
    import shutil
    import tempfile

    headers = [header for argument in given["header_lines"] for header in _headers(argument)]
    if given["body_file"] is None:
        yield given["method"] or "GET", headers, b""
        return
    with click.open_file(given["body_file"], "rb") as file, tempfile.SpooledTemporaryFile(_MAX_FILE) as copy:
        if not file.seekable():
            shutil.copyfileobj(file, copy)
            copy.seek(0)
        yield given["method"] or "POST", headers, file if file.seekable() else copy


def _headers(argument: str) -> Iterator[tuple[str, str]]:
    """Parse one --header argument as curl does: `NAME: VALUE`, `NAME;` for an empty value, or `@FILE` of such lines."""
    from tallystick.schemes.escher._request import TOKEN

    path = argument[1:] if argument.startswith("@") else None
    lines = re.split(r"\r\n?|\n", read_text(path, limit=_MAX_FILE)) if path else [argument]
    for number, line in enumerate(lines, 1):
        if path and not line.strip():
            continue
        line = line.strip(" \t")
        name, colon, value = line.partition(":") if ":" in line else (line[:-1], line.endswith(";"), "")
        if not (colon and TOKEN.fullmatch(name)):  # The message omits the line, which may contain a token.
            raise InputError(f"{f'{path}: line {number}' if path else '--header'}: expected NAME: VALUE")
        yield name, value.strip(" \t")


def _steps(outcome: Any, wanted: bool) -> dict[str, str]:
    """Return the intermediate strings that --explain shows, or an empty dict if they are unwanted or unavailable."""
    if not (wanted and outcome.canonical_request):
        return {}
    return {"canonical_request": outcome.canonical_request, "string_to_sign": outcome.string_to_sign}


def _explain(steps: dict[str, str]) -> None:
    for name, text in steps.items():
        for line in (f"--- {name.replace('_', ' ').capitalize()}", *text.split("\n")):
            note(line)
    if steps:
        note("---")
