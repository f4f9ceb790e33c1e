import base64
import json

import pytest

from tallystick.schemes import canonical_json, item_hash, signed_json


def test_canonical_json(shared):
    for case in json.loads((shared / "vectors/matrix/canonical_json.json").read_text()):
        assert canonical_json.encode(canonical_json.decode(case["input"])) == case["canonical"].encode()


@pytest.mark.parametrize(
    "text", ["1.5", "9007199254740992", '{"a":1,"a":1}', '"\\ud800"', "NaN", "[" * 200 + "]" * 200]
)
def test_outside_the_grammar(text):
    with pytest.raises(canonical_json.CanonicalJSONError):
        canonical_json.decode(text)


def test_signed_json(shared):
    vectors = json.loads((shared / "vectors/matrix/json_signing.json").read_text())
    key = signed_json.SigningKey("1", base64.b64decode(vectors["private_key_base64"] + "="))
    for case in vectors["cases"]:
        assert signed_json.sign(case["input"], entity="domain", key=key) == case["signed"]


def test_item_hash():
    item = {"foo": "abc", "bar": "xyz"}
    expected = "2b90b5d4a714f5fd5f7c670067f090f972dd7be8a472965c90572699249672aa"
    assert item_hash.hash_item(item) == item_hash.hash_item(item_hash.redact(item, "foo")) == expected
