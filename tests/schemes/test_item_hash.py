import copy
import hashlib
import itertools
import json
import re
import unicodedata
from contextlib import suppress
from hashlib import sha256
from types import MappingProxyType

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallystick.evidence.entries import Entry, Leaf
from tallystick.schemes import item_hash
from tallystick.schemes.item_hash import ItemError, decode, hash_item, redact
from tests.helpers.support import fails
from tests.schemes.json_values import almost_json, anything, texts

GB = {
    "id": "GB",
    "official-name": "The United Kingdom of Great Britain and Northern Ireland",
    "name": "United Kingdom",
    "citizen-names": ["Briton", "British citizen"],
}
GB_HASH = "45d9392ad17cead3fa46501eba3e5ac237cb46a39f1e175905f00ef6a6667257"
ABC = "2a42a9c91b74c0032f6b8000a2c9c5bcca5bb298f004e8eff533811004dea511"
MARKER = "**REDACTED**" + ABC

items = st.dictionaries(
    texts.map(lambda name: unicodedata.normalize("NFC", name)),
    st.none() | texts | st.lists(st.none() | texts, max_size=4),
    max_size=5,
)


def redactions(item):
    """Each (attribute, member) that can be redacted."""
    for name, value in item.items():
        if isinstance(value, list):
            yield from ((name, member) for member in value if member)
        if value and any(value):
            yield name, None


def test_the_specifications_item():
    assert hash_item(GB) == hash_item(MappingProxyType(GB), allow_markers=False, strict_names=True) == GB_HASH
    redacted = redact(GB, "official-name")
    assert redacted == GB | {
        "official-name": "**REDACTED**bf1860175c77869938cf9f4b37edb00f2f387be7b361f9c2c4a2ac202c1ba2e5"
    }
    assert hash_item(redacted) == GB_HASH
    assert redact({"foo": "abc", "bar": "xyz"}, "foo") == {"foo": MARKER, "bar": "xyz"}


def test_the_specifications_pairs_and_byte_lists(shared):
    text = (shared / "specs/registers-item-hash.txt").read_text()
    pairs = re.findall('"([0-9a-f]{128})"', text)
    for (name, value), pair in zip(GB.items(), pairs, strict=True):
        assert hash_item({name: value}) == sha256(b"d" + bytes.fromhex(pair)).hexdigest()
        assert redact(GB, name)[name] == "**REDACTED**" + pair[64:]
    foo, bar = (bytes(json.loads(numbers)) for numbers in re.findall(r"\[[\d,]{64,}\]", text))
    assert redact({"a": ["bar", "foo"]}, "a")["a"] == "**REDACTED**" + sha256(b"s" + foo + bar).hexdigest()


@pytest.mark.parametrize(
    ("spellings", "expected"),
    [
        ([None, "", [], [None, ""]], "18ac3e7343f016890c510e93f935261169d9e3f565436429830faf0934f4f8e4"),
        (["x"], "cb0adc121aa54fbc141f9cc033664e368834c64ef9e9c29e39efdc19a1c6d3b6"),
        ([["x"], ["x", "x", None, ""]], "ad844270cc50d9fa5fcefd91b9c6a8e419ead1ef7ee7d8e27351a0b4b7e6933f"),
        ([["y", "x"], ("x", "y"), {"x", "y"}], "047ce122874e0c0a2ad464b1ea255d45d03c1eb04fac0f1ad72a8984b20ca88f"),
        (["\xe9", "e\u0301"], "fa4ea6813c0bb5b894cc008b6418085c07a160704dde62b3cded25a81a72dcd8"),
    ],
)
def test_strings_sets_nulls_and_nfc(spellings, expected):
    assert {hash_item({"a": value}) for value in spellings} == {expected}


@pytest.mark.parametrize("foo", ["abc", MARKER, "**REDACTED**1220" + ABC])
def test_markers_with_and_without_the_multihash_prefix(foo):
    assert hash_item({"foo": foo, "bar": "xyz"}) == "2b90b5d4a714f5fd5f7c670067f090f972dd7be8a472965c90572699249672aa"


def test_redacting_a_member_takes_all_its_spellings():
    item = {"a": ["\xe9", "abc", "e\u0301", None, "\xe9", MARKER]}
    marker = redact({"a": "\xe9"}, "a")["a"]
    redacted = redact(item, "a", member="e\u0301")
    assert redacted == {"a": [marker, "abc", marker, None, marker, MARKER]}
    assert hash_item(redacted) == hash_item(item) == hash_item({"a": ["abc", "\xe9"]})


def test_real_items_keep_their_hash_under_any_redaction(shared):
    lines = [line for file in (shared / "vectors/registers").glob("*.rsf") for line in file.read_bytes().splitlines()]
    real = [decode(line.removeprefix(b"add-item\t")) for line in lines if line.startswith(b"add-item")]
    assert len(real) == 315
    for item in real:
        expected, cumulative = hash_item(item, strict_names=True), item
        for name, member in redactions(item):
            cumulative = redact(cumulative, name, member=member)
            assert hash_item(redact(item, name, member=member)) == hash_item(cumulative) == expected
        for choice in itertools.product(*[[(name, item[name]), (name, cumulative[name])] for name in item]):
            assert hash_item(dict(choice)) == expected


@given(items, st.data())
def test_redaction_never_changes_the_hash_or_the_argument(item, data):
    before, redacted = copy.deepcopy(item), item
    while (choices := list(redactions(redacted))) and data.draw(st.integers(0, 3)):
        name, member = data.draw(st.sampled_from(choices))
        redacted = redact(redacted, name, member=member)
        assert redacted[name].startswith("**REDACTED**") if member is None else redacted != before
        assert hash_item(redacted) == hash_item(item)
    assert item == before


@pytest.mark.parametrize("rest", ["", " text", ABC[:-1], ABC + "0", ABC.upper(), ABC + "\n", "1221" + ABC, ABC * 3])
def test_malformed_markers_are_refused(rest):
    for value in ("**REDACTED**" + rest, ["x", "**REDACTED**" + rest]):
        with pytest.raises(ItemError, match="attribute 'a': malformed marker"):
            hash_item({"a": value})


@pytest.mark.parametrize(
    ("item", "message"),
    [
        *(({"a": value}, "'a': a value must be text") for value in (0, 1.5, False, {}, b"")),
        *(({"a": [value]}, "'a': a member of a set must be text") for value in (0, False, [])),
        ({"a": "\ud800"}, "lone surrogate"),
        ({"\ud800": "x"}, "lone surrogate"),
        ({"e\u0301": None}, "NFC"),
        ({MARKER: "x"}, "a name cannot be a marker"),
        ({1: "x"}, "a name must be text"),
        ([], "must be an object"),
    ],
)
def test_outside_the_model(item, message):
    with pytest.raises(ItemError, match=message):
        hash_item(item)
    with pytest.raises(ItemError, match=message):
        redact(item, "other")


def test_a_name_given_twice_is_refused():
    class Multi(dict):
        def items(self):
            return [("a", "x"), ("a", "y")]

    with pytest.raises(ItemError, match="given twice"):
        hash_item(Multi())
    with pytest.raises(ItemError, match=r"at \$\.a: this key is given twice"):
        decode('{"a": "x", "a": "x"}')


@pytest.mark.parametrize("value", [MARKER, [MARKER]])
def test_new_data_may_contain_no_marker(value):
    with pytest.raises(ItemError, match="new data"):
        hash_item({"a": value}, allow_markers=False)


@pytest.mark.parametrize("name", ["actor.id", "Name", "1st", "", "a\n"])
def test_the_name_pattern_is_enforced_only_on_request(name):
    assert hash_item({name: "x"}) != hash_item({})
    with pytest.raises(ItemError, match="lower-case"):
        hash_item({name: "x"}, strict_names=True)


@pytest.mark.parametrize(
    ("attribute", "member", "message"),
    [
        *((name, None, "no value to redact") for name in ("absent", "null", "empty", "hollow")),
        ("text", "x", "not a set"),
        ("set", "y", "no such member"),
        ("set", "", "no such member"),
    ],
)
def test_what_is_not_in_the_hash_cannot_be_redacted(attribute, member, message):
    with pytest.raises(ItemError, match=message):
        redact({"null": None, "empty": "", "hollow": [""], "text": "x", "set": ["x", ""]}, attribute, member=member)


def test_the_cache_of_names_is_bounded():
    item = {f"name-{number}": "x" for number in range(3000)} | {"long" * 100: "x"}
    assert hash_item(item) == hash_item(dict(reversed(item.items())))
    cached = item_hash._ALGORITHMS["sha256"].name_digests
    assert len(cached) <= 1024
    hash_item({"long" * 100: "x"})
    assert "long" * 100 not in cached


@given(almost_json, anything)
def test_raises_only_its_own_error(text, value):
    for attempt in (lambda: decode(text), lambda: hash_item(value), lambda: redact({"a": value}, "a", member="x")):
        with suppress(ItemError):
            attempt()


def test_to_the_log_a_marker_as_a_name_is_tampering():
    entry = Entry(Leaf(1, 7, "0" * 32, "event", 0, 0, 0, "0" * 64), {MARKER: ("0" * 32, "x")})
    with fails(7, "a name cannot be a marker"):
        entry.verify_item()


def test_redact_takes_one_name():
    with pytest.raises(ItemError, match="one name, not list"):
        redact(GB, ["name"])


@pytest.mark.parametrize(
    ("algorithm", "code"),
    [
        ("sha256", "12"),
        ("sha384", "20"),
        ("sha512", "13"),
        ("sha3_256", "16"),
        ("sha3_384", "15"),
        ("sha3_512", "14"),
        ("blake2b", "c0e402"),
        ("blake2s", "e0e402"),
    ],
)
def test_another_algorithm_computes_every_digest(algorithm, code):
    def digest(*parts):
        return hashlib.new(algorithm, b"".join(parts)).digest()

    item, members = {"a": "x", "b": ["y", "e\u0301"]}, sorted([digest(b"uy"), digest("u\u00e9".encode())])
    expected = digest(b"d", *sorted([digest(b"ua") + digest(b"ux"), digest(b"ub") + digest(b"s", *members)])).hex()
    assert hash_item(item, algorithm=algorithm) == expected
    for attribute, member in (("a", None), ("b", None), ("b", "y")):
        shown = json.dumps(redact(item, attribute, member=member, algorithm=algorithm))
        assert hash_item(decode(shown, algorithm=algorithm), algorithm=algorithm) == expected

    value = digest(b"ux")
    assert hash_item(item | {"a": f"**REDACTED**{code}{len(value):x}{value.hex()}"}, algorithm=algorithm) == expected
    for wrong in (value[1:], value * 2, value * 3, b"\x11\x20" + value):
        with pytest.raises(ItemError, match=f"exactly {2 * len(value)} lower-case hex digits"):
            hash_item({"a": "**REDACTED**" + wrong.hex()}, algorithm=algorithm)


@pytest.mark.parametrize("algorithm", ["md5", "sha1", "shake_128", "SHA256", None, []])
def test_a_weak_or_unknown_algorithm_is_refused(algorithm):
    for attempt in (lambda: hash_item({}, algorithm=algorithm), lambda: redact(GB, "id", algorithm=algorithm)):
        with pytest.raises(ItemError, match="the algorithm is one of sha256, "):
            attempt()
