import copy
import enum
import json
import re
from collections import OrderedDict
from contextlib import suppress
from datetime import date
from decimal import Decimal
from types import MappingProxyType

import pytest
from canonicaljson import encode_canonical_json
from hypothesis import given

from tallystick.schemes import canonical_json
from tallystick.schemes.canonical_json import CanonicalJSONError, decode, encode
from tests.schemes.json_values import LIMIT, almost_json, anything, lists, values

WIDE = {f"k{number * 7919 % 3000}": number for number in range(3000)}


class Twin(str):
    """A string that equals only itself, so that a dict can contain it beside the same text."""

    __hash__ = object.__hash__
    __eq__ = object.__eq__


def refused(message):
    return pytest.raises(CanonicalJSONError, match=re.escape(message))


def accepted(files, **options):
    found = {}
    for file in files:
        with suppress(CanonicalJSONError):
            found[file] = encode(decode(file.read_bytes(), **options))
    return found


def test_the_specifications_examples(shared):
    cases = json.loads((shared / "vectors/matrix/canonical_json.json").read_bytes())
    assert len(cases) == 10
    assert [encode(decode(case["input"])).decode() for case in cases] == [case["canonical"] for case in cases]


def test_valid_json_is_accepted_only_where_it_has_a_canonical_form(shared):
    files = list((shared / "vectors/json/test_parsing").iterdir())
    found = accepted(files)
    assert (len(files), len(found), len(accepted(files, strict=True))) == (95, 83, 78)
    for file, data in found.items():
        assert data == encode_canonical_json(json.loads(file.read_bytes(), parse_float=lambda text: int(float(text))))


def test_json_that_parsers_read_differently(shared):
    files = list((shared / "vectors/json/test_transform").iterdir())
    assert len(files) == 22
    assert {file.stem: data.decode() for file, data in accepted(files).items()} == {
        "number_1.0": "[1]",
        "number_1e6": "[1000000]",
        "number_1000000000000000": "[1000000000000000]",
        "object_key_nfc_nfd": '{"e\u0301":"NFD","\xe9":"NFC"}',
        "object_key_nfd_nfc": '{"e\u0301":"NFD","\xe9":"NFC"}',
        "string_with_escaped_NULL": '["A\\u0000B"]',
    }


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (' { "b" : [ 1 , true ] ,\r\n"a" : null } ', '{"a":null,"b":[1,true]}'),
        ("[-0, -0.0, 1e10, 2.50e1, 0e99999]", "[0,0,10000000000,25,0]"),
        (f"[{LIMIT},-{LIMIT}]", f"[{LIMIT},-{LIMIT}]"),
        ('"\\/\\u007f\\u2028\\u001F\\u000a\\ud83d\\ude00"', '"/\x7f\u2028\\u001f\\n\U0001f600"'),
        ('{"\U0001f600":1,"\uff5e":2,"10":3,"2":4}', '{"10":3,"2":4,"\uff5e":2,"\U0001f600":1}'),
    ],
)
def test_canonical_form(text, expected):
    assert encode(decode(text)) == encode(decode(text.encode())) == expected.encode()


def test_every_character_is_written_as_the_reference_writes_it():
    text = "".join(map(chr, [*range(0xD800), *range(0xE000, 0x110000)]))
    assert encode({text: text}) == encode_canonical_json({text: text})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a":[0,1.5]}', "at $.a[1]: '1.5' is not an integer"),
        ("1.000000000000000005", "not an integer"),
        ("1e-999999999", "not an integer"),
        (f'{{"a b":{LIMIT + 1}}}', "at $['a b']: '9007199254740992' is beyond 2^53 - 1"),
        (f"-{LIMIT + 1}", "beyond"),
        ("1e999999999", "beyond"),
        pytest.param("9" * 100_000, "beyond", id="long"),
        ("1e" + "9" * 30, "too large an exponent"),
        ('{"a":{"b":1,"\\u0062":1}}', "at $.a.b: this key is given twice"),
        ('["\\ud800"]', "at $[0]: a lone surrogate"),
        ('{"\\udc00":1}', "at $['\\udc00']: a lone surrogate"),
        (b'"\xed\xa0\x80"', "byte 1 is not UTF-8"),
        ("{}".encode("utf-16"), "byte 0 is not UTF-8"),
        (b"\xef\xbb\xbf{}", "byte-order mark"),
        ("[NaN]", "at $[0]: NaN is not JSON"),
        ("-Infinity", "not JSON"),
        ('{"a":\n01}', "line 2, column 2"),
        ("{} {}", "line 1, column 4"),
        ('"\n"', "control character"),
        ("", "not JSON"),
        pytest.param("[" * 129 + "]" * 129, "nested more than 128 deep", id="deep"),
        pytest.param("[" * 100_000, "nested more than 128 deep", id="very deep"),
        (None, "not NoneType"),
    ],
)
def test_text_outside_the_grammar(text, message):
    with refused(message):
        decode(text)


@pytest.mark.parametrize("text", ["1.0", "1e3", "-0.0"])
def test_strict_refuses_integers_written_as_floats(text):
    with refused("at $[0]"):
        decode(f"[{text}]", strict=True)


@pytest.mark.parametrize("around", [{}, WIDE], ids=["narrow", "wide"])
@pytest.mark.parametrize(
    ("value", "message"),
    [
        (1.0, "float has no canonical form"),
        (float("nan"), "float"),
        (Decimal(1), "Decimal"),
        (b"x", "bytes"),
        ({1}, "set"),
        (date(2026, 3, 2), "date"),
        (enum.Enum("Colour", "red").red, "Colour"),
        (LIMIT + 1, "the integer is beyond"),
        (-LIMIT - 1, "the integer is beyond"),
        ("\ud83d\ude00", "a lone surrogate"),
        ({1: 2}, "a key must be text, not int"),
        ({**WIDE, 1: 2}, "a key must be text, not int"),
    ],
)
def test_values_outside_the_grammar(around, value, message):
    with refused(f"at $.a[1]: {message}"):
        encode({**around, "a": [0, value]})


@pytest.mark.parametrize("around", [{}, WIDE], ids=["narrow", "wide"])
def test_keys_that_are_the_same_text_are_refused(around):
    with refused("at $.a: this key is given twice"):
        encode({**around, "a": 1, Twin("a"): 2})


@pytest.mark.parametrize("around", [{}, WIDE, OrderedDict()], ids=["narrow", "wide", "subclass"])
def test_the_nesting_limit_is_exact(around):
    value = around.copy()
    value["a"] = lists(127)
    assert encode(value) == encode_canonical_json(value)
    value["a"] = lists(128)
    with refused("nested more than 128 deep"):
        encode(value)


def test_a_cycle_is_refused():
    value = {}
    value["a"] = value["b"] = value
    with refused("nested more than 128 deep"):
        encode(value)


def test_subclasses_and_other_mappings_are_written_by_value():
    word, number = enum.StrEnum("Word", "yes").yes, enum.IntEnum("Number", "one").one
    assert (
        encode(MappingProxyType({word: (word, number, True), "a": OrderedDict()})) == b'{"a":{},"yes":["yes",1,true]}'
    )


@pytest.mark.parametrize("value", [WIDE, {**WIDE, "inner": WIDE}, MappingProxyType(WIDE)], ids=range(3))
def test_wide_objects_are_not_left_to_the_quicksort(value, monkeypatch):
    expected = encode_canonical_json(dict(value))
    assert encode(value) == expected
    monkeypatch.setattr(canonical_json, "_write", canonical_json.msgspec.json.encode)  # This encoder does not sort.
    assert encode(value) == expected


@given(values)
def test_round_trips_and_agrees_with_the_reference(value):
    before = copy.deepcopy(value)
    data = encode(value)
    assert data == encode_canonical_json(value)
    assert decode(data, strict=True) == value == before
    assert encode(decode(json.dumps(value, indent=1))) == data
    assert encode(OrderedDict(a=value)) == b'{"a":%s}' % data


@given(almost_json, anything)
def test_raises_only_its_own_error(text, value):
    with suppress(CanonicalJSONError):
        decode(text)
    try:
        data = encode(value)
    except CanonicalJSONError:
        return
    assert decode(data, strict=True) == value
