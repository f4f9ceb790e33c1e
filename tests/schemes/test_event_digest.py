import copy
import json
import re
from contextlib import suppress
from hashlib import sha256

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallystick.schemes.event_digest import EventDigestError, canonical_string, digest_event
from tests.schemes.json_values import anything

LOGIN = {"action": "user.login", "actor": {"id": "actor-id"}, "group": {"id": "group-id"}, "source_ip": "8.8.8.8"}
HASHED = ["action", "actor", "group", "target", "source_ip", "is_failure", "fields", "external_id", "metadata"]


def test_agrees_with_the_node_sdk_wherever_the_values_are_text(shared):
    agreed, refused = [], []
    for case in json.loads((shared / "vectors/retraced/digests.json").read_bytes())["vectors"]:
        try:
            found = (
                canonical_string(case["event"], event_id=case["id"]),
                digest_event(case["event"], event_id=case["id"]),
            )
        except EventDigestError:
            refused.append(case["name"])
        else:
            assert found == (case["canonical"], case["digest"]), case["name"]
            agreed.append(case["name"])
    assert (len(agreed), refused) == (25, ["scalar-values", "nested-values", "numeric-actor-id"])


def test_the_published_example_without_fields_needs_the_published_form():
    assert digest_event(LOGIN, event_id="event-id").startswith("54bdf951")
    assert (
        digest_event(LOGIN, event_id="event-id", form="published")
        == "1ee7c214a6bc2ab3e4f921b7c98a148357eebb56081fd68d88bd25acdec45332"
    )


@pytest.mark.parametrize("form", ["sdk", "published"])
def test_the_published_digest_with_fields_is_that_of_another_action(form):
    event = LOGIN | {
        "target": {"id": "target-id"},
        "fields": {"resulting_permission": "view,edit", "permission_granted": "view"},
    }
    assert (
        digest_event(event, event_id="event-id", form=form)
        == "e3412f11c1ed3b592d5333441880373ede3b774bc62914ed9317d3affaec9048"
    )
    assert digest_event(event | {"action": "document.share"}, event_id="event-id", form=form).startswith("16556946")


@pytest.mark.parametrize(
    ("members", "ending"),
    [
        ({}, "::::0:0::"),
        ({"fields": None, "actor": {}, "external_id": "", "crud": "c", "description": "x"}, "::::0:0::"),
        ({"fields": {}}, "::::0:0:"),
        (
            {"target": {"id": "t:"}, "actor": {"id": "%3A"}, "group": {"id": "=;"}, "source_ip": "::1"},
            "t%3A:%253A:=;:%3A%3A1:0:0::",
        ),
        ({"is_failure": True}, "::::1:0::"),
        ({"is_failure": False, "is_anonymous": "false"}, "::::0:1::"),
        ({"fields": {"k=": ";:%", "k0": ""}}, "::::0:0:k0=;k%3D=%3B%3A%25;"),
        ({"fields": {"\uff21": "1", "\U0001f600": "2"}}, "::::0:0:\U0001f600=2;\uff21=1;"),
        ({"external_id": "x:=", "metadata": {"k": "v"}}, "::::0:0:::x%3A=:k=v;"),
        ({"metadata": {}}, "::::0:0:::"),
    ],
)
def test_the_string_that_is_hashed(members, ending):
    event = {"action": "a", **members}
    before = copy.deepcopy(event)
    assert canonical_string(event, event_id="e:1") == "e%3A1:a:" + ending
    assert digest_event(event, event_id="e:1") == sha256(f"e%3A1:a:{ending}".encode()).hexdigest()
    assert event == before


def test_the_published_form_leaves_nothing_out():
    assert canonical_string({"action": "a", "external_id": "x"}, event_id="e", form="published") == "e:a:::::0:0::x"


@pytest.mark.parametrize(
    ("text", "hashed_as"),
    [("x\ud800y", "x\ufffdy"), ("\udc00\ud800", "\ufffd\ufffd"), ("\ud83d\ud83d\ude00", "\ufffd\U0001f600")],
    ids=ascii,
)
def test_surrogates_are_hashed_as_javascript_does(text, hashed_as):
    assert digest_event(LOGIN | {"external_id": text}, event_id="e") == digest_event(
        LOGIN | {"external_id": hashed_as}, event_id="e"
    )


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"action": ""}, "action is missing or empty"),
        ({"actor": {"name": "Ida"}}, "actor.id is missing or empty"),
        ({"group": {"id": 17}}, "group.id must be text, not int"),
        ({"target": "t"}, "target must be an object, not str"),
        ({"external_id": 0}, "external_id must be text"),
        ({"is_failure": []}, "is_failure must be true or false"),
        ({"fields": []}, "fields must be an object"),
        ({"fields": {"n": 1}}, "'n' in fields must be text, not int"),
        ({"metadata": {1: "x"}}, "a key in metadata must be text"),
    ],
)
def test_events_without_a_digest(members, message):
    with pytest.raises(EventDigestError, match=re.escape(message)):
        digest_event(LOGIN | members, event_id="e")


def test_bad_arguments():
    with pytest.raises(EventDigestError, match="id is missing"):
        digest_event(LOGIN, event_id="")
    with pytest.raises(EventDigestError, match="'sdk' or 'published'"):
        digest_event(LOGIN, event_id="e", form="go")
    with pytest.raises(EventDigestError, match="must be an object"):
        digest_event([LOGIN], event_id="e")


@given(st.sampled_from(HASHED), anything)
def test_raises_only_its_own_error(name, value):
    with suppress(EventDigestError):
        assert len(digest_event(LOGIN | {name: value}, event_id="e")) == 64
