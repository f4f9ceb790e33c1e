import copy
import re
from contextlib import suppress
from hashlib import sha256

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallystick.schemes.item_hash import hash_item
from tallystick.schemes.object_hash import ObjectHashError, decode, hash_object, redact
from tests.schemes.json_values import almost_json, anything, lists, nested, paths, scalars


def marker(payload):
    return "**REDACTED**" + sha256(payload).hexdigest()


def refused(message):
    return pytest.raises(ObjectHashError, match=re.escape(message))


def test_the_golden_file(shared):
    text = (shared / "vectors/objecthash/common_json.test").read_text(encoding="utf-8")
    lines = [line for line in text.splitlines() if line and not line.startswith("#")]
    assert len(lines) == 2 * 24
    assert [hash_object(decode(line)) for line in lines[::2]] == lines[1::2]


@pytest.mark.parametrize(
    ("value", "payload"),
    [
        (None, b"n"),
        (True, b"b1"),
        (False, b"b0"),
        ("", b"u"),
        ({}, b"d"),
        ([None, ""], b"l" + sha256(b"n").digest() + sha256(b"u").digest()),
        (1, b"f+0:1"),
        (1.5, b"f+1:011"),
        (0.5, b"f+-1:1"),
        (-5.0, b"f-3:0101"),
        (-0.0, b"f+0:"),
        (2**60, b"f+60:1"),
        (5e-324, b"f+-1074:1"),
        (1 - 2**-53, b"f+0:0" + b"1" * 53),
        (float("nan"), b"fNaN"),
        (float("inf"), b"fInfinity"),
        (float("-inf"), b"f-Infinity"),
    ],
)
def test_what_is_hashed(value, payload):
    assert hash_object(value) == sha256(payload).hexdigest()


def test_integers_can_be_kept_apart_from_floats():
    assert hash_object(-(2**53) - 1, integers=True) == sha256(b"i-9007199254740993").hexdigest()
    assert hash_object(decode("1.0"), integers=True) == hash_object(1) != hash_object(1, integers=True)


def test_nfc_is_optional_and_may_not_merge_keys():
    assert (
        hash_object({"e\u0301": "e\u0301"}, nfc=True)
        == hash_object({"\xe9": "\xe9"})
        != hash_object({"\xe9": "e\u0301"})
    )
    with refused("given twice"):
        hash_object({"e\u0301": 1, "\xe9": 2}, nfc=True)


def test_it_is_the_item_hash_only_for_flat_text():
    assert hash_object({"a": "x"}) == hash_item({"a": "x"})
    for item in ({"a": ["x"]}, {"a": None}, {"a": ""}):
        assert hash_object(item) != hash_item(item)


def test_redaction_by_path():
    value = {"a/b": [0, {"~1": "x", "": True}]}
    assert redact(value, "/a~1b/1/~01") == {"a/b": [0, {"~1": marker(b"ux"), "": True}]}
    assert redact(value, "/a~1b/1/", with_key=True) == {"a/b": [0, {"~1": "x", marker(b"u"): marker(b"b1")}]}
    assert redact(value, "/a~1b/0", integers=True)["a/b"][0] == marker(b"i0")
    assert redact(value, "") == "**REDACTED**" + hash_object(value)


@given(nested(scalars | st.floats(allow_nan=False)), st.booleans(), st.data())
def test_redaction_never_changes_the_hash_or_the_argument(value, integers, data):
    before, redacted = copy.deepcopy(value), value
    for _ in range(3):
        path = data.draw(st.sampled_from(list(paths(redacted))[::-1]))
        pointer = "".join("/" + str(step).replace("~", "~0").replace("/", "~1") for step in path)
        with_key = bool(path) and isinstance(path[-1], str) and data.draw(st.booleans())
        redacted = redact(redacted, pointer, with_key=with_key, integers=integers)
        assert value == before != redacted
        assert hash_object(redacted, integers=integers) == hash_object(value, integers=integers)


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("a", "not a JSON Pointer"),
        ("/a~", "not a JSON Pointer"),
        ("/b", "at $: there is no 'b'"),
        *((f"/a/{step}", "at $.a: there is no") for step in ("2", "-1", "01", "-", "9" * 5000)),
        ("/a/0/0", "at $.a[0]: there is no '0'"),
        ("/a/0", "only a member of an object has a key"),
        ("", "only a member of an object has a key"),
    ],
    ids=lambda text: text[:20],
)
def test_paths_that_lead_nowhere(path, message):
    with refused(message):
        redact({"a": ["x", "y"]}, path, with_key=True)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([marker(b"n") + "00"], "at $[0]: malformed marker"),
        ({"**REDACTED**": 1}, "malformed marker"),
        ({"a": 1, marker(b"ua"): 2}, "given twice"),
        ({"a": 2**53 + 1}, "at $.a: as a float"),
        ([10**400], "as a float"),
        ([10**600], "more than 600 digits"),
        (["\ud800"], "lone surrogate"),
        ({1: 2}, "a key must be text"),
        ([{"x"}], "set is not JSON"),
        (lists(129), "nested more than 128 deep"),
    ],
)
def test_values_without_a_hash(value, message):
    with refused(message):
        hash_object(value)
    with refused(message):
        redact(value, "/other")


def test_new_data_may_contain_no_marker():
    with refused("at $.a: new data"):
        hash_object({"a": marker(b"n")}, allow_markers=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[{"a":1,"a":1}]', "at $[0].a: this key is given twice"),
        ("[NaN]", "NaN is not JSON"),
        ("[1e999]", "too large for a float"),
        ("9" * 5000, "more than 600 digits"),
        ("[" * 129 + "]" * 129, "nested more than 128 deep"),
    ],
    ids=lambda text: text[:20],
)
def test_text_without_a_hash(text, message):
    with refused(message):
        decode(text)


@given(almost_json, anything, st.text("/~01a", max_size=5))
def test_raises_only_its_own_error(text, value, path):
    for attempt in (lambda: decode(text), lambda: hash_object(value, nfc=True), lambda: redact(value, path)):
        with suppress(ObjectHashError):
            attempt()


def test_any_integer_that_a_float_represents_exactly_is_hashed():
    assert hash_object(2**1023) == hash_object(2.0**1023)
    with refused("as a float"):
        hash_object(2**1024 - 1)
