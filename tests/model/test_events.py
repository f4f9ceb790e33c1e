import enum
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from http import HTTPStatus
from uuid import UUID

import pytest

from tallystick import InputError
from tallystick.model.events import flatten, nest


def test_nested_and_flat_are_the_same_event():
    event = {
        "action": "a",
        "is_failure": False,
        "actor": {"id": "u", "fields": {"a.b": ""}},
        "artifacts": [{"name": f"f{n}", "digest": {"sha256": "00"}} for n in range(11)],
    }
    flat = flatten(event)
    assert (flat["is_failure"], flat["actor.fields.a.b"], flat["artifacts.10.digest.sha256"]) == ("false", "", "00")
    assert flatten(flat) == flat
    assert nest(dict(sorted(flat.items()))) == event


def test_an_artifact_keeps_its_place():
    assert nest(flatten({"action": "a", "artifacts.1.name": "x"}))["artifacts"] == [{}, {"name": "x"}]


def test_none_is_absent_and_python_types_have_one_spelling():
    class Action(str, enum.Enum):  # noqa: UP042 (the kind that does not print as its value)
        LOGIN = "user.login"

    event = {"action": Action.LOGIN, "actor": None, "crud": None, "created": datetime(2026, 1, 2, tzinfo=UTC)}
    assert flatten(event) == {"action": "user.login", "created": "2026-01-02T00:00:00+00:00"}


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (True, "true"),
        (False, "false"),
        (0, "0"),
        (-(2**64), "-18446744073709551616"),
        (HTTPStatus.NOT_FOUND, "404"),
        (0.1, "0.1"),
        (1e22, "1e+22"),
        (float("-inf"), "-inf"),
        (Decimal("94.00"), "94.00"),
        (Decimal("1E+3"), "1000"),
        (Decimal("1E-8"), "0.00000001"),
        (Decimal("1." + "3" * 40), "1." + "3" * 40),
        (Decimal("NaN"), "NaN"),
        (UUID("0B5E6F0A7C1D4E0B9A553F2D1C0E8B77"), "0b5e6f0a-7c1d-4e0b-9a55-3f2d1c0e8b77"),
        (date(2026, 1, 2), "2026-01-02"),
        (time(9, 30), "09:30:00"),
        (datetime(2026, 1, 2, 9, 30), "2026-01-02T09:30:00"),  # noqa: DTZ001
        (datetime(2026, 1, 2, 9, 30, 0, 250_000, timezone(timedelta(hours=1))), "2026-01-02T09:30:00.250000+01:00"),
    ],
)
def test_the_text_of_each_type(value, text):
    event = {"action": "a", "actor": {"id": value}, "changes": {"x": {"new": value}}}
    assert flatten(event) == {"action": "a", "actor.id": text, "changes.x.new": text}
    with pytest.raises(InputError, match=r"'actor\.id' must be text, not "):
        flatten(event, from_json=True)


@pytest.mark.parametrize("field", ["status", "a.b", "a.old", "a.hidden", "old", "", ".", "two\nlines", "pr\u00e9nom *"])
def test_a_changed_field_may_have_any_name(field):
    event = {"action": "a", "changes": {field: {"old": "1", "new": "2"}, field + "2": {"hidden": True}}}
    flat = {"action": "a", f"changes.{field}.old": "1", f"changes.{field}.new": "2", f"changes.{field}2.hidden": "true"}
    assert flatten(event) == flatten(event, from_json=True) == flatten(flat) == flat
    assert nest(flat) == event


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"action": ""}, "no 'action'"),
        ({"actor": {"id": b"17"}}, "'actor.id' must be text, .* not bytes"),
        ({"fields": {"n": 10**600}}, "'fields.n' is a number of more than 600 digits"),
        ({"fields": {"n": Decimal("1E+999999999")}}, "more than 600 digits"),
        ({"fields": {"n": Decimal("0E-999999999")}}, "more than 600 digits"),
        ({"created": 20260102}, "'created' must be text, a date or a datetime, not int"),
        ({"is_failure": 1}, "true or false"),
        ({"changes": {"a": "b"}}, "'changes.a' must be a mapping with 'old'"),
        ({"changes": {"a": {"before": "b"}}}, "'changes.a' has 'before'"),
        ({"changes": {"a": {"old": {"new": "b"}}}}, "'changes.a.old' must be text, .* not dict"),
        ({"changes.a.old": {"new": "b"}}, "'changes.a.old' must be text, .* not dict"),
        ({"changes.a.old": "b", "changes": {"a": {"old": "c"}}}, "given twice"),
        ({"changes": {"a": {"hidden": "hunter2"}}}, "'changes.a.hidden' must be true, or absent"),
        ({"changes.a.hidden": False}, "'changes.a.hidden' must be true, or absent"),
        ({"actor": "u-17"}, "'actor' must be a mapping"),
        ({"actor": {"email": "x"}}, "'actor.email' is not an attribute"),
        ({"actor": {"id": "a"}, "actor.id": "b"}, "given twice"),
        ({"fields": {1: "x"}}, "must be text"),
        ({"fields": {"a": {"b": "c"}}}, "'fields.a' must be text, .* not dict"),
        ({"artifacts": {}}, "must be a list"),
        ({"crud": "create"}, "c, r, u or d"),
        ({"is_failure": "yes"}, "true or false"),
        ({"group": {"id": ""}}, "'group.id' is empty"),
        ({"created": "01/02/2026"}, "not an ISO 8601 time"),
        ({"created": datetime(2026, 1, 1)}, "without a time zone"),  # noqa: DTZ001
        ({"description": "\ud800"}, "lone surrogate"),
        ({"description": "é" * (2**19 + 1)}, "limit is 1,048,576"),
        ({"fields": {"k" * 1024: ""}}, "limit is 1,024"),
        ({"fields": {str(n): "x" * 2**20 for n in range(4)}}, "limit is 4,194,304"),
        ({"fields": {str(n): "" for n in range(10_000)}}, "limit is 10,000"),
    ],
)
def test_refused(members, message):
    with pytest.raises(InputError, match=message):
        flatten({"action": "a", **members})


def test_the_logs_own_actions_cannot_be_faked():
    with pytest.raises(InputError, match="the log's own"):
        flatten({"action": "tallystick.hold.lift"})
