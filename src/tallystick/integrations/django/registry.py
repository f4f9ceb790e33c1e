"""The models that are tracked, and what that means for their tables."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, overload

from django.core.exceptions import FieldDoesNotExist
from msgspec.structs import replace

from tallystick.capture.tracked import Parent, Tracked
from tallystick.errors import InputError, quoted

if TYPE_CHECKING:
    from django.db.models import Model

M = TypeVar("M", bound="type[Model]")


class Options(NamedTuple):
    group: str | None
    secret: Sequence[str]
    exclude: Sequence[str]


TRACKED: "dict[type[Model], Options]" = {}


@overload
def track(model: M, /, *, group: str | None = None, secret: Sequence[str] = (), exclude: Sequence[str] = ()) -> M: ...
@overload
def track(*, group: str | None = None, secret: Sequence[str] = (), exclude: Sequence[str] = ()) -> Callable[[M], M]: ...
def track(
    model: Any = None, /, *, group: str | None = None, secret: Sequence[str] = (), exclude: Sequence[str] = ()
) -> Any:
    """Record every change of the model's rows and many-to-many links, from the next `manage.py migrate` on.

    Use it as a decorator, or call it with somebody else's model. `group` is the field with the tenant's id, or leads to
    it over one foreign key, as in `invoice__org_id`. Of a `secret` field only the fact of a change is recorded, as of
    passwords and tokens by default, and of one in `exclude` nothing.
    """
    if isinstance(secret, str) or isinstance(exclude, str):
        raise InputError("`secret` and `exclude` are lists of field names")

    def register(model: M) -> M:
        if model._meta.abstract:
            raise InputError(f"{model.__name__} is abstract, and has no table: track the models that are built on it")
        TRACKED[model._meta.concrete_model or model] = Options(group, tuple(secret), tuple(exclude))
        return model

    return register if model is None else register(model)


def tables_of(model: "type[Model]") -> Iterator[Tracked]:
    """Yield the model's table, and those of its many-to-many links. Raise InputError if an option names no field."""
    options, meta = TRACKED[model], model._meta
    links = [field for field in meta.local_many_to_many if field.name not in options.exclude]
    excluded = [name for name in options.exclude if name not in {field.name for field in meta.local_many_to_many}]
    own = replace(
        _plain(model),
        secret=tuple(_field(model, name).column for name in options.secret),
        exclude=tuple(_field(model, name).column for name in excluded),
    )
    if options.group:
        first, _, rest = options.group.partition("__")
        field = _field(model, first)
        if rest and not field.related_model:
            raise InputError(f"{quoted(first)} of {meta.label} is no foreign key, so it cannot lead to the group")
        group = _field(field.related_model, rest) if rest else field
        own = replace(own, group=group.column, parent=_parent(field) if rest else None)
    yield own
    for link in links:
        through: Any = link.remote_field.through
        if through not in TRACKED:
            parent = _parent(_field(through, link.m2m_field_name()))
            yield (
                replace(_plain(through), group=own.group, parent=parent)
                if own.group and not own.parent
                else _plain(through)
            )


def _plain(model: "type[Model]") -> Tracked:
    columns = tuple(str(field.column) for field in model._meta.local_concrete_fields)
    return Tracked(model._meta.db_table, str(model._meta.model_name), columns=columns)


def _parent(foreign_key: Any) -> Parent:
    return Parent(foreign_key.column, foreign_key.related_model._meta.db_table, foreign_key.target_field.column)


def _field(model: "type[Model]", name: str) -> Any:
    try:
        field = model._meta.get_field(name)
    except FieldDoesNotExist:
        field = None
    if field not in model._meta.local_concrete_fields:
        raise InputError(f"the table of {model._meta.label} has no field {quoted(name)}")
    return field
