import enum
from datetime import UTC, datetime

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
    ("members", "message"),
    [
        ({"action": ""}, "no 'action'"),
        ({"actor": {"id": 17}}, "'actor.id' must be text, not int"),
        ({"actor": "u-17"}, "'actor' must be a mapping"),
        ({"actor": {"email": "x"}}, "'actor.email' is not an attribute"),
        ({"actor": {"id": "a"}, "actor.id": "b"}, "given twice"),
        ({"fields": {1: "x"}}, "must be text"),
        ({"fields": {"a": {"b": "c"}}}, "'fields.a' must be text, not dict"),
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
