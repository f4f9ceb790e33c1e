"""Presets: data files that say how one product's records become events. The built-in ones are beside this module.

This module only finds and checks them. `mapping.rules` and `formats.reshaping` apply them, and `recognising` picks one.

Rules for a built-in preset:

- Its `match` is so specific that neither another product's file nor an application's own table meets it.
- It sets no `group.id`, since only the user knows who the tenant is.
- It lists under `actor` every value that describes the actor, so that erasing the actor reaches it.
"""

import os
import tomllib
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

import msgspec

from tallystick.errors import InputError, quoted
from tallystick.model.events import attribute_path, own_attribute_for

NO_PRESET = "none"
MAX_PRESET_BYTES = 64 << 10

LineFormat = Literal["access-log", "cef", "logfmt", "syslog"]


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """The part of a preset that says where values go."""

    map: dict[str, Any] = {}  # Attribute -> expression.
    actor: tuple[str, ...] = ()
    target: tuple[str, ...] = ()


class Case(Section, frozen=True, kw_only=True):
    """What differs for the records that meet a condition."""

    when: str


class Preset(Section, frozen=True, kw_only=True):
    """The content of a preset's file. docs/presets.md describes each key."""

    name: str = ""
    title: str = ""
    match: str | None = None
    wrapper: str | None = None
    format: LineFormat | None = None
    pattern: str | None = None
    columns: tuple[str, ...] | None = None
    json: tuple[str, ...] = ()
    each: str | None = None
    pairs: tuple[str, ...] = ()
    within: tuple[str, ...] = ()
    by_name: bool = True
    misleading: tuple[str, ...] = ()
    timezone: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    case: tuple[Case, ...] = ()


@cache
def built_in_names() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in files(__name__).iterdir() if file.name.endswith(".toml"))


def built_in_text(name: str) -> str:
    if name not in built_in_names():
        raise InputError(f"there is no preset {quoted(name)}; the presets are {', '.join(built_in_names())}")
    return (files(__name__) / f"{name}.toml").read_text("utf-8")


@cache
def built_in(name: str) -> Preset:
    return _parsed(name, built_in_text(name))


def load(given: str | os.PathLike[str]) -> Preset:
    """Return the built-in preset of this name, or else the preset in this file."""
    if isinstance(given, str) and given in built_in_names():
        return built_in(given)
    name = os.fspath(given)
    try:
        with Path(name).open("rb") as file:
            data = file.read(MAX_PRESET_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--preset {quoted(name)} is not a file that can be read ({getattr(error, 'strerror', None) or error}), "
            f"nor one of {', '.join(built_in_names())}"
        ) from None
    if len(data) > MAX_PRESET_BYTES:
        raise InputError(f"preset {name}: it has more than {MAX_PRESET_BYTES:,} bytes")
    try:
        # PowerShell's `>` writes UTF-16.
        return _parsed(name, data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except UnicodeDecodeError:
        raise InputError(f"preset {name}: save the file as UTF-8") from None


def _parsed(name: str, text: str) -> Preset:
    try:
        preset = msgspec.convert(tomllib.loads(text), Preset)
        if [preset.format, preset.pattern, preset.columns].count(None) < 2:
            raise InputError("give only one of format, pattern and columns")
        cases = tuple(msgspec.structs.replace(case, map=dict(_flat(case.map))) for case in preset.case)
        return msgspec.structs.replace(preset, name=name, map=dict(_flat(preset.map)), case=cases)
    except (InputError, msgspec.ValidationError) as error:
        raise InputError(f"preset {name}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"preset {name}: not valid TOML: {error}") from None


def _flat(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield each attribute with its expression. TOML reads the key `actor.id` as a table inside a table."""
    for key, value in table.items():
        name = prefix + key
        if isinstance(value, dict):
            yield from _flat(value, name + ".")
        elif not attribute_path(name):
            raise InputError(f"{quoted(name)} is not an attribute; use {quoted(own_attribute_for(name))} for your own")
        elif not isinstance(value, str):
            raise InputError(f"the expression for {quoted(name)} must be in quotes")
        else:
            yield name, value
