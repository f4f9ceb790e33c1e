"""Holds the public Python names, commands and HTTP routes to the listing in public_api.txt.

Each line there is a promise. After adding something public, document it and write the listing again:

    python -m tests.test_public_api

In its diff, lines may be new, and a line may gain an optional argument or a choice. Any other change breaks a user.
"""

import ast
import inspect
import pkgutil
import re
import tempfile
import textwrap
from contextlib import closing
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import get_args

import click
import msgspec
import pytest

from tallystick import cli, schemes
from tallystick.log.folder import Location
from tallystick.server.app import make_routes
from tallystick.server.hosting import Config, Host
from tallystick.witness.app import WitnessService

ROOT = Path(__file__).parents[1]
LISTING = Path(__file__).with_name("public_api.txt")
PROTOCOLS = {"__aenter__", "__aiter__", "__call__", "__enter__", "__getitem__", "__iter__", "__len__", "__str__"}


@cache
def exports():
    """Each public object, by its full name."""
    found = [module.name for module in pkgutil.walk_packages(schemes.__path__, "tallystick.schemes.")]
    integrations = [f"tallystick.integrations.{name}" for name in ("asgi", "django", "sqlalchemy")]
    modules = map(
        import_module, ["tallystick", "tallystick.client", *integrations, *(name for name in found if "._" not in name)]
    )
    return {f"{module.__name__}.{name}": getattr(module, name) for module in modules for name in sorted(module.__all__)}


def is_hidden(kind):
    """Whether it is a class of ours that no module exports."""
    return inspect.isclass(kind) and kind.__module__.startswith("tallystick.") and kind not in exports().values()


def shown(value):
    """The same text in every process and version of Python."""
    if isinstance(value, set | frozenset):
        return "{" + ", ".join(sorted(map(repr, value))) + "}"
    return value.__name__ if inspect.isroutine(value) else repr(value)


class Verbatim(str):
    __repr__ = str.__str__


def signature(function):
    """Without annotations, which each version of Python spells differently."""
    parameters = [
        inspect.Parameter(
            name, each.kind, default=each.default if each.default is each.empty else Verbatim(shown(each.default))
        )
        for name, each in inspect.signature(function).parameters.items()
        if name != "self" and not name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


def python_lines(name, value):
    if inspect.isclass(value):
        yield from class_lines(name, value)
    elif inspect.isfunction(value):
        yield from function_lines(name, value)
    else:
        yield f"{name} = {shown(value)}"


def function_lines(name, function):
    is_async = inspect.iscoroutinefunction(function) or inspect.isasyncgenfunction(function)
    yield name + signature(function) + (" async" if is_async else "")
    yield from reachable_lines(f"{name}()", inspect.signature(function).return_annotation)


def with_hidden_bases(kind):
    """The class and those of our own that it extends, but for the ones that are listed in their own right."""
    return [kind, *(each for base in kind.__bases__ if is_hidden(base) for each in with_hidden_bases(base))]


def class_lines(name, kind):
    parts = with_hidden_bases(kind)
    has_constructor = issubclass(kind, msgspec.Struct) or any("__init__" in vars(each) for each in parts)
    yield name + (signature(kind) if has_constructor else "")
    for base in (base for each in parts for base in each.__bases__):
        if not is_hidden(base) and base not in (object, msgspec.Struct):
            yield f"{name} extends {base.__name__}"
    yield from member_lines(name, kind)


def member_lines(name, kind):
    members, types = set(), {}
    for each in reversed(with_hidden_bases(kind)):
        types |= inspect.get_annotations(each)
        members |= {*types, *vars(each), *assigned_attributes(each)}
    for member in sorted(members):
        if member.startswith("_") and member not in PROTOCOLS:
            continue
        value = getattr(kind, member, None)
        if inspect.isfunction(value) or inspect.ismethod(value):
            yield from function_lines(f"{name}.{member}", value)
        else:
            yield f"{name}.{member}"
            getter = getattr(value, "fget", None) or getattr(value, "func", None)
            yield from reachable_lines(
                f"{name}.{member}", inspect.signature(getter).return_annotation if getter else types.get(member)
            )


def assigned_attributes(kind):
    for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(kind)))):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            yield node.attr


def reachable_lines(name, annotation):
    """A type that is handed out is public, even if it cannot be imported."""
    if is_hidden(annotation):
        yield from member_lines(name, annotation)
    for argument in get_args(annotation):
        yield from reachable_lines(name, argument)


def command_lines(name, command):
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    yield " ".join([name, *map(argument_text, arguments)])
    yield from sorted(f"{name} {option_text(each)}" for each in command.params if each not in arguments)
    for word, subcommand in sorted(getattr(command, "commands", {}).items()):
        yield from command_lines(f"{name} {word}", subcommand)


def argument_text(argument):
    text = argument.name.upper() + ("..." if argument.nargs != 1 else "")
    return text if argument.required else f"[{text}]"


def option_text(option):
    words, default = ["/".join(option.opts + option.secondary_opts)], option.to_info_dict()["default"]
    if not option.is_flag:
        words.append("|".join(getattr(option.type, "choices", [option.type.name.split()[0].upper()])))
    facts = {
        "required": option.required,
        "repeatable": option.multiple,
        f"default={shown(default)}": default is not None and default is not False and default != (),
        f"env={option.envvar}": option.envvar,
    }
    return " ".join(words + [fact for fact, holds in facts.items() if holds])


def route_lines(server, routes):
    for route in sorted(routes, key=lambda route: route.path):
        for method in sorted(route.methods or route.endpoint._operations):
            yield f"{server}: {method} {route.path}"


def http_lines():
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Host(Config(location=Location(Path(folder), None), tiles=True))) as host,
    ):
        yield from route_lines("server", make_routes(host))
    with closing(WitnessService(folder=None)) as witness:
        yield from route_lines("witness", witness.app()._app.routes)


def surface():
    python = [line for name, value in exports().items() for line in python_lines(name, value)]
    return list(dict.fromkeys([*python, *command_lines("tallystick", cli.tallystick), *http_lines()]))


@pytest.fixture(scope="module")
def offered():
    return set(surface())


def test_no_promise_is_removed_or_altered(offered):
    assert [line for line in LISTING.read_text().splitlines() if line not in offered] == []


def test_nothing_is_public_by_accident(offered):
    assert sorted(offered - set(LISTING.read_text().splitlines())) == []


def test_every_public_name_is_documented():
    pages = " ".join(page.read_text() for page in (ROOT / "docs").rglob("*.md"))
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", pages))))
    assert [name for name in exports() if name.rpartition(".")[2] not in words] == []


if __name__ == "__main__":
    LISTING.write_text("".join(f"{line}\n" for line in surface()))
