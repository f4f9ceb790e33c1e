"""System checks for a wrong set-up."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

from django.conf import settings
from django.core.checks import CheckMessage, Error, Warning
from django.db import connections, router
from django.utils.module_loading import import_string

from tallystick.capture import tracking
from tallystick.capture.actors import parse_proxies
from tallystick.errors import InputError
from tallystick.integrations.django.conf import DEFAULTS, destination_fault, option
from tallystick.integrations.django.database import source_of
from tallystick.integrations.django.migrating import wanted_on
from tallystick.integrations.django.registry import TRACKED, table_name, tables_of

_MIDDLEWARE = "tallystick.integrations.django.AuditMiddleware"


def check_setup(**_: Any) -> list[CheckMessage]:
    if not isinstance(getattr(settings, "TALLYSTICK", {}), dict):
        return [Error("TALLYSTICK must be a dict.", id="tallystick.E001")]
    messages: list[CheckMessage] = [Error(f"{fault}.", id="tallystick.E001") for fault in _setting_faults()]
    if not any(name.endswith(".AuditMiddleware") for name in settings.MIDDLEWARE):
        hint = f"Add {_MIDDLEWARE!r} to MIDDLEWARE."
        messages.append(Warning("Requests' changes are recorded without their user.", hint, id="tallystick.W001"))
    return messages + list(_check_models())


def check_triggers(databases: Sequence[str] | None = None, **_: Any) -> list[CheckMessage]:
    """Compare the triggers with the models. This runs with `check --database`, `migrate` and the relay."""
    aliases = [alias for alias in databases or () if connections[alias].vendor in tracking.VENDORS]
    return [message for alias in aliases for message in _check_database(alias)]


def _check_database(alias: str) -> Iterator[CheckMessage]:
    source, hint = source_of(connections[alias]), "`manage.py migrate` mends this."
    for one, fault in tracking.find_faults(source).values():
        if fault:
            yield Warning(f"The tracking of {one.name} is broken: {fault}.", hint, id="tallystick.W004")
    with suppress(InputError):  # `check_setup` reports it.
        for one in tracking.not_in_force(source, wanted_on(alias)):
            yield Warning(f"What `track` says of {one.name} is not in force yet.", hint, id="tallystick.W005")
    for model in (model for model in TRACKED if not model._meta.managed and router.db_for_write(model) == alias):
        if not tracking.dialect(source).find_table(source, table_name(model._meta.db_table)):
            yield Warning("It has no table, and a view cannot be tracked.", obj=model, id="tallystick.W006")


def _setting_faults() -> Iterator[str]:
    for name in sorted(getattr(settings, "TALLYSTICK", {}).keys() - DEFAULTS.keys()):
        close = "".join(f"; did you mean {one!r}" for one in get_close_matches(str(name).upper(), DEFAULTS, 1))
        yield f"TALLYSTICK has no option {name!r}{close}"
    yield from filter(None, [destination_fault()])
    try:
        parse_proxies(option("PROXIES"))
        for path in filter(None, map(option, ("ACTOR", "GROUP"))):
            import_string(str(path))
    except (InputError, ImportError) as error:
        yield f"In TALLYSTICK, {error}"


def _check_models() -> Iterator[CheckMessage]:
    names: dict[str, Any] = {}
    for model in TRACKED:
        try:
            own, *_ = tables_of(model)
        except InputError as error:
            yield Error(f"It cannot be tracked: {error}.", obj=model, id="tallystick.E002")
            continue
        if (vendor := connections[router.db_for_write(model)].vendor) not in tracking.VENDORS:
            said = f"It cannot be tracked on {vendor}, since that takes the triggers of PostgreSQL or SQLite."
            yield Error(said, "Use `record` instead, which works on any database.", model, "tallystick.E003")
        if names.setdefault(own.name, model) is not model:
            said = f"Its events cannot be told from those of {names[own.name]._meta.label}, which has the same name."
            yield Warning(said, obj=model, id="tallystick.W002")
        for parent in (parent for parent in model._meta.parents if parent not in TRACKED):
            said = f"The fields that it inherits are in the table of {parent._meta.label}, which is not tracked."
            yield Warning(said, "Track that model too.", model, "tallystick.W003")
