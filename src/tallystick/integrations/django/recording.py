"""Events that the application records itself, requests to forget, and logins. All go through the outbox."""

from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any

from django.db import DEFAULT_DB_ALIAS, connections, models, router, transaction
from django.utils.module_loading import import_string

from tallystick.capture import actors
from tallystick.capture.outbox import event_row, forget_row
from tallystick.errors import InputError
from tallystick.integrations.django.conf import option

# The ids of those whom this request has had forgotten. Its later writes must not name them again.
forgotten: ContextVar[set[str] | None] = ContextVar("tallystick_forgotten", default=None)


def record(action: str, *, using: str = DEFAULT_DB_ALIAS, **attributes: Any) -> None:
    """Record an event if the current transaction commits, or at once outside of one.

    The attributes are those of `Log.append`. `actor`, `target` and `group` also take an id or a model's instance. The
    actor defaults to the current one. An invalid event raises InputError.
    """
    for name, value in attributes.items():
        if isinstance(value, models.Model):
            describe = {"actor": describe_user, "target": _describe_target}.get(name)
            attributes[name] = describe(value) if describe else value.pk
    _insert(using, event_row(action, attributes))


def forget(
    user: Any, *, reason: str = "the account was deleted", also: Collection[str] = (), group: object = None
) -> None:
    """Have a user, or the actor with this id, forgotten if the transaction commits, with all that it records.

    Call it inside `transaction.atomic`, before the deletion. Only a relay with OBEY_FORGET carries it out. `also` and
    `group` are as for `Log.forget`.
    """
    from django.contrib.auth import get_user_model

    is_row = isinstance(user, models.Model)
    model: Any = user._meta.concrete_model if is_row else get_user_model()
    using = router.db_for_write(model, **({"instance": user} if is_row else {}))
    if not connections[using].in_atomic_block:
        raise InputError("call `forget` inside transaction.atomic(), so that it commits together with the deletion")
    actor = (None if user.pk is None else describe_user(user)["id"]) if is_row else user
    _insert(using, forget_row(actor, reason, [str(model._meta.model_name)], also, group))
    if (ids := forgotten.get()) is not None:
        transaction.on_commit(lambda: ids.add(str(actor)), using)


def acting_as(actor: Any) -> AbstractContextManager[None]:
    """Within the block, record changes as this actor's: a user, an id, or a mapping with `id`, `name` and more."""
    return actors.acting_as(describe_user(actor) if isinstance(actor, models.Model) else actor)


def describe_user(user: Any) -> Mapping[str, Any]:
    if option("ACTOR"):
        described: Mapping[str, Any] = import_string(option("ACTOR"))(user)
        return described
    name = user.get_username() if hasattr(user, "get_username") else None
    return {"id": str(user.pk), "name": None if name is None else str(name)}


def is_known(user: Any) -> bool:
    """Return whether this is a user who can be named: logged in, and neither deleted nor forgotten by this request."""
    if not getattr(user, "is_authenticated", False) or getattr(user, "pk", None) is None:
        return False
    ids = forgotten.get()
    return not ids or str(describe_user(user)["id"]) not in ids


def record_logins() -> None:
    from django.contrib.auth import signals

    signals.user_logged_in.connect(_logged_in)
    signals.user_logged_out.connect(_logged_out)
    signals.user_login_failed.connect(_login_failed)


def _logged_in(user: Any, **_: Any) -> None:
    record("user.login", actor=user, group=_group_of(user))


def _logged_out(user: Any, **_: Any) -> None:
    if is_known(user):
        record("user.logout", actor=user, group=_group_of(user))


def _login_failed(credentials: Mapping[str, Any], **_: Any) -> None:
    """Name the account only if it exists, since what was typed as a name may be a password."""
    from django.contrib.auth import get_user_model

    model = get_user_model()
    field = getattr(model, "USERNAME_FIELD", "username")
    name, user = credentials.get(field, credentials.get("username")), None
    if isinstance(name, str) and name.isprintable() and isinstance(model._meta.get_field(field), models.CharField):
        user = model._default_manager.filter(**{field: name}).first()
    record("user.login", is_failure=True, target=user, group=user and _group_of(user))


def _group_of(user: Any) -> Any:
    return import_string(option("GROUP"))(user) if option("GROUP") else None


def _describe_target(row: Any) -> Mapping[str, Any]:
    return {"type": row._meta.concrete_model._meta.model_name, "id": row.pk}


def _insert(using: str, row: Mapping[str, str]) -> None:
    with connections[using].cursor() as cursor:
        cursor.execute(
            f"INSERT INTO tallystick_outbox ({', '.join(row)}) VALUES ({', '.join(['%s'] * len(row))})", [*row.values()]
        )
