import copy
import io
import json
from contextlib import suppress
from types import MappingProxyType

import pytest
import signedjson.key
import signedjson.sign
from hypothesis import assume, given
from hypothesis import strategies as st

from tallystick import InputError, VerificationError
from tallystick.schemes.canonical_json import CanonicalJSONError, encode
from tallystick.schemes.signed_json import (
    BadSignature,
    KeyCache,
    KeyFormatError,
    MissingSignature,
    SignatureError,
    SigningKey,
    UnknownKey,
    Verified,
    VerifyKey,
    _base64,
    read_signing_keys,
    read_verify_keys,
    sign,
    verify,
)
from tests.schemes.json_values import anything, paths, texts, values

ONE, TWO, IMPOSTOR = SigningKey("1", bytes(range(32))), SigningKey("2", b"2" * 32), SigningKey("1", b"i" * 32)
SECRET = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8"
TRUSTED = {"a.example": [ONE.verify_key, TWO.verify_key]}
SIGNED = sign({"n": 1}, entity="a.example", key=ONE)
GOOD = SIGNED["signatures"]["a.example"]["ed25519:1"]

contents = st.dictionaries(texts.filter(lambda name: name not in ("signatures", "unsigned")), values, max_size=4)


def lookup(entity, key_id):
    return next((key for key in TRUSTED.get(entity, []) if key.key_id == key_id), None)


def signed_with(own):
    return {"n": 1, "signatures": {"a.example": own}}


def vectors(shared, name):
    return json.loads((shared / "vectors" / name).read_bytes())


def test_the_specifications_signatures(shared):
    data = vectors(shared, "matrix/json_signing.json")
    [key] = read_signing_keys(f"ed25519 1 {data['private_key_base64']}")
    assert str(key.verify_key) == f"ed25519 1 {data['public_key_base64']}"
    assert len(data["cases"]) == 2
    for case in data["cases"]:
        assert sign(case["input"], entity="domain", key=key) == case["signed"]
        assert verify(case["signed"], entity="domain", keys={"domain": [key.verify_key]}).content == case["input"]
    for unsigned, start in (("meta", "G3wJewxhOcwH6gTdpYdK"), ("unsigned", "8R5MTVm6p108nN1oEhIg")):
        signed = sign({"a": 1, "meta": {"t": 2}}, entity="domain", key=key, unsigned=unsigned)
        assert signed["signatures"]["domain"]["ed25519:1"].startswith(start)


def test_the_specifications_illustration_verifies_only_with_a_member_renamed(shared):
    data = vectors(shared, "matrix/illustration.json")
    keys = {"example.org": read_verify_keys(f"ed25519 1 {data['public_key_base64']}")}
    verified = []
    for case in data["cases"]:
        with suppress(BadSignature):
            verify(case["object"], entity="example.org", keys=keys, unsigned=case["excluded_member"])
            verified.append(case)
    assert verified == [case for case in data["cases"] if case["verifies"]] == data["cases"][2:]


def test_unpadded_base64(shared):
    cases = vectors(shared, "matrix/unpadded_base64.json")
    assert len(cases) == 7
    for case in cases:
        assert _base64.encode(case["text"].encode()) == case["base64"]
        assert _base64.decode(case["base64"], len(case["text"])) == case["text"].encode()


def test_rfc_8032(shared):
    cases = vectors(shared, "ed25519/rfc8032.json")
    assert len(cases) == 5
    for case in cases:
        key, message = SigningKey("1", bytes.fromhex(case["secret_key"])), bytes.fromhex(case["message"])
        assert key.verify_key.public_bytes.hex() == case["public_key"]
        assert key._sign(message).hex() == case["signature"]
        assert key.verify_key._accepts(message, bytes.fromhex(case["signature"]))
        assert not key.verify_key._accepts(message + b"!", bytes.fromhex(case["signature"]))


@given(contents)
def test_interoperates_with_signedjson(content):
    [theirs] = signedjson.key.read_signing_keys([TWO.secret_line()])
    document = {**content, "unsigned": {"age": 1}}
    by_them = signedjson.sign.sign_json(copy.deepcopy(document), "a.example", theirs)
    by_us = sign(document, entity="a.example", key=TWO)
    assert by_us == by_them
    signedjson.sign.verify_signed_json(by_us, "a.example", signedjson.key.get_verify_key(theirs))
    assert verify(by_them, entity="a.example", keys=TRUSTED) == Verified(content, ("ed25519:2",))


MASTER = "nqOvzeuGWT/sRx3h7+MHoInYj3Uk2LD/unI9kDYcHwk"


def test_a_cross_signing_key_from_the_tests_of_matrixs_sdks():
    public = "EmkqvokUn8p+vQAGZitOk4PWjp7Ukp3txV2TbMPEiBQ"
    content = {"user_id": "@alice:example.com", "usage": ["self-signing"], "keys": {f"ed25519:{public}": public}}
    signature = "Wqx/HXR851KIi8/u/UX+fbAMtq9Uj8sr8FsOcqrLfVYa6lAmbXsVhfy4AlZ3dnEtjgZx0U0QDrghEn2eYBeOCA"
    document = content | {"signatures": {"@alice:example.com": {f"ed25519:{MASTER}": signature}}}
    keys = {"@alice:example.com": read_verify_keys(f"ed25519:{MASTER} {MASTER}")}
    assert verify(document, entity="@alice:example.com", keys=keys) == Verified(content, (f"ed25519:{MASTER}",))


@pytest.mark.parametrize(
    "version",
    [MASTER, MASTER + "=", "a-b.c", "a:b", "Zoë's  phone 📱", "../1", "v" * 512],
    ids=lambda version: version[-8:],
)
def test_any_version_interoperates_with_signedjson(version):
    key, theirs = SigningKey(version, ONE.seed), signedjson.key.decode_signing_key_base64("ed25519", version, SECRET)
    signed = signedjson.sign.sign_json({"n": 1}, "a.example", theirs)
    assert sign({"n": 1}, entity="a.example", key=key) == signed
    published = f"ed25519:{version} {signedjson.key.encode_verify_key_base64(theirs.verify_key)}"
    assert read_verify_keys(published) == read_verify_keys(str(key.verify_key)) == [key.verify_key]
    assert read_signing_keys(key.secret_line())[0].verify_key == key.verify_key
    for keys in ({"a.example": [key.verify_key]}, KeyCache(lambda entity, key_id: key.verify_key)):
        assert verify(signed, entity="a.example", keys=keys).key_ids == (f"ed25519:{version}",)
        with pytest.raises(BadSignature):
            verify(signed | {"n": 2}, entity="a.example", keys=keys)


def test_a_lookup_is_not_asked_for_an_id_that_no_key_can_have():
    asked = []
    document = signed_with(dict.fromkeys(["ed25519:", "ed25519:a\r\nb", "ed25519:" + "v" * 513, "ed25519:1"], GOOD))
    verify(document, entity="a.example", keys=lambda entity, key_id: asked.append(key_id) or ONE.verify_key)
    assert asked == ["ed25519:1"]


@given(contents, st.data())
def test_any_change_to_a_signed_part_fails(content, data):
    changed = copy.deepcopy(content)
    path = data.draw(st.sampled_from(list(paths(content))))
    parent = changed
    for step in path[:-1]:
        parent = parent[step]
    if not path:
        changed[data.draw(texts)] = data.draw(values)
    elif data.draw(st.booleans()):
        del parent[path[-1]]
    else:
        parent[path[-1]] = data.draw(values)
    assume(encode(changed) != encode(content) and not changed.keys() & {"signatures", "unsigned"})
    changed["signatures"] = sign(content, entity="a.example", key=ONE)["signatures"]
    with pytest.raises(BadSignature, match="does not match"):
        verify(changed, entity="a.example", keys=TRUSTED)


def test_any_change_to_the_signature_fails():
    number = int.from_bytes(_base64.decode(GOOD, 64))
    for bit in range(512):
        with pytest.raises(BadSignature, match="does not match"):
            verify(
                signed_with({"ed25519:1": _base64.encode((number ^ 1 << bit).to_bytes(64))}),
                entity="a.example",
                keys=TRUSTED,
            )


@pytest.mark.parametrize("keys", [TRUSTED, MappingProxyType(TRUSTED), lookup, KeyCache(lookup)])
def test_several_entities_and_keys(keys):
    before = copy.deepcopy(SIGNED)
    document = sign(SIGNED, entity="a.example", key=TWO)
    document = sign(document, entity="a.example", key=SigningKey("unknown", b"u" * 32))
    document = sign(MappingProxyType(document), entity="b.example", key=ONE)
    document["signatures"]["a.example"]["rsa:1"] = "?"
    after = copy.deepcopy(document)
    assert verify(document, entity="a.example", keys=keys) == Verified({"n": 1}, ("ed25519:1", "ed25519:2"))
    with pytest.raises(UnknownKey):  # The key is trusted, but not for this entity.
        verify(document, entity="b.example", keys=keys)
    assert (SIGNED, document) == (before, after)


@pytest.mark.parametrize("keys", [TRUSTED, lookup])
@pytest.mark.parametrize(
    ("document", "error", "message"),
    [
        ({"n": 1}, MissingSignature, "no signature from 'a.example'"),
        ({"n": 1, "signatures": []}, MissingSignature, "no signature"),
        (signed_with(GOOD), MissingSignature, "no signature"),
        (signed_with({}), MissingSignature, "ed25519:VERSION"),
        (signed_with({"rsa:1": GOOD, "ed25519": GOOD, "ed25519x:1": GOOD}), MissingSignature, "ed25519:VERSION"),
        (signed_with({"ed25519:../1": GOOD, "ed25519:": GOOD, "ed25519:\n": GOOD}), UnknownKey, "signed with"),
        (signed_with({"ed25519:3": GOOD}), UnknownKey, "signed with 'ed25519:3'"),
        *(
            (signed_with({"ed25519:1": bad}), BadSignature, "not 64 bytes of base64")
            for bad in (None, 5, "", GOOD[:-1], GOOD + "=", GOOD + "\n", GOOD + "AA", "-" + GOOD[1:], "é" + GOOD[1:])
        ),
        (signed_with({"ed25519:1": GOOD, "ed25519:2": GOOD}), BadSignature, "ed25519:2 does not match"),
        (sign({"n": 1}, entity="a.example", key=IMPOSTOR), BadSignature, "does not match"),
        ({**SIGNED, "n": True}, BadSignature, "does not match"),
        ({**SIGNED, "n": 1.0}, CanonicalJSONError, r"at \$\.n: float"),
        (signed_with({f"ed25519:{n}": GOOD for n in range(65)}), InputError, "more than 64 signatures"),
        ([], InputError, "only a JSON object"),
    ],
)
def test_each_step_of_checking(document, error, message, keys):
    with pytest.raises(error, match=message):
        verify(document, entity="a.example", keys=keys)


def test_a_padded_signature_is_read():
    assert verify(signed_with({"ed25519:1": GOOD + "=="}), entity="a.example", keys=TRUSTED).content == {"n": 1}


def test_a_key_of_small_order_vouches_for_nothing():
    neutral = b"\1" + bytes(31)
    with pytest.raises(BadSignature):
        verify(
            signed_with({"ed25519:1": _base64.encode(neutral + bytes(32))}),
            entity="a.example",
            keys={"a.example": [VerifyKey("1", neutral)]},
        )


@pytest.mark.parametrize(("left_out", "covered"), [("unsigned", "meta"), ("meta", "unsigned")])
def test_only_the_chosen_member_is_unsigned_and_only_at_the_top(left_out, covered):
    signed = sign({left_out: None, covered: 1, "a": {left_out: 1}}, entity="a.example", key=ONE, unsigned=left_out)
    assert signed[left_out] is None
    verified = verify({**signed, left_out: 2.5}, entity="a.example", keys=TRUSTED, unsigned=left_out)
    assert verified.content == {covered: 1, "a": {left_out: 1}}
    for change in ({covered: 2}, {"a": {left_out: 2}}):
        with pytest.raises(BadSignature):
            verify(signed | change, entity="a.example", keys=TRUSTED, unsigned=left_out)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"keys": ONE.verify_key}, "map entities"),
        ({"keys": {"a.example": ONE.verify_key}}, "must be a list"),
        ({"keys": {"a.example": [ONE]}}, "not SigningKey"),
        ({"keys": {"a.example": [ONE.verify_key, IMPOSTOR.verify_key]}}, "two different keys"),
        ({"keys": lambda entity, key_id: TWO.verify_key}, "with that id"),
        ({"keys": lambda entity, key_id: ONE}, "with that id"),
        ({"unsigned": "n"}, "'unsigned' or 'meta'"),
        ({"entity": ""}, "the entity is empty"),
    ],
)
def test_a_callers_mistake_is_not_a_failed_verification(arguments, message):
    with pytest.raises(InputError, match=message):
        verify(SIGNED, **{"entity": "a.example", "keys": TRUSTED} | arguments)


@pytest.mark.parametrize(
    ("document", "key", "message"),
    [
        ({"signatures": None}, ONE, "object of objects"),
        ({"signatures": {"a.example": "x"}}, ONE, "object of objects"),
        ({"a": [0.5], "signatures": {}, "unsigned": 1}, ONE, r"at \$\.a\[0\]"),
        ("{}", ONE, "only a JSON object"),
        ({}, ONE.verify_key, "must be a SigningKey"),
    ],
)
def test_what_cannot_be_signed_is_left_as_it_was(document, key, message):
    before = copy.deepcopy(document)
    with pytest.raises(InputError, match=message):
        sign(document, entity="a.example", key=key)
    assert document == before


@given(anything)
def test_any_signatures_member_raises_only_our_errors(junk):
    for document in (junk, {"signatures": junk}, signed_with(junk), signed_with({"ed25519:1": junk})):
        with pytest.raises((SignatureError, InputError)):
            verify(document, entity="a.example", keys=TRUSTED)
        with suppress(InputError):
            sign(document, entity="a.example", key=ONE)


def test_the_cache_forgets_old_and_least_used_keys_and_keeps_no_miss(monkeypatch):
    asked, now = [], 0
    monkeypatch.setattr("tallystick.schemes.signed_json._key_cache.monotonic", lambda: now)

    def fetch(entity, key_id):
        asked.append(entity)
        return None if entity == "?" else ONE.verify_key

    cache = KeyCache(fetch, max_age=60, max_keys=2)
    assert [cache(entity, "ed25519:1") for entity in "aba??cab"].count(ONE.verify_key) == 6
    assert "".join(asked) == "ab??cb"
    for now, expected in ((59, "ab??cb"), (60, "ab??cba")):  # noqa: B007
        cache("a", "ed25519:1")
        assert "".join(asked) == expected


def test_the_cache_does_not_keep_a_wrong_answer():
    answers = [ONE.verify_key, TWO.verify_key]
    cache = KeyCache(lambda entity, key_id: answers.pop())
    signed = sign({}, entity="a.example", key=ONE)
    with pytest.raises(InputError, match="a VerifyKey with that id"):
        verify(signed, entity="a.example", keys=cache)
    assert verify(signed, entity="a.example", keys=cache).key_ids == ("ed25519:1",)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"fetch": TRUSTED}, "fetch must be a function, not dict"),
        ({"max_age": 0}, "max_age must be a number above 0"),
        ({"max_age": "60"}, "max_age must be a number above 0"),
        ({"max_keys": None}, "max_keys must be a number above 0"),
    ],
)
def test_a_cache_that_could_not_work_is_refused(arguments, reason):
    with pytest.raises(InputError, match=reason):
        KeyCache(**{"fetch": lookup, **arguments})


def test_a_key_server_that_is_down_is_not_a_failed_verification():
    def fetch(entity, key_id):
        raise TimeoutError

    with pytest.raises(TimeoutError):
        verify(SIGNED, entity="a.example", keys=KeyCache(fetch))
    assert issubclass(SignatureError, VerificationError)


def test_reads_signedjsons_key_files():
    theirs, file = [signedjson.key.generate_signing_key(version) for version in ("a_AbCd", "0")], io.StringIO()
    signedjson.key.write_signing_keys(file, theirs)
    ours = read_signing_keys(file.getvalue())
    assert [key.verify_key.public_bytes for key in ours] == [bytes(key.verify_key) for key in theirs]
    assert "".join(key.secret_line() + "\n" for key in ours) == file.getvalue()


def test_key_files_as_people_save_them():
    assert [key.seed for key in read_signing_keys(f"\ufeff\r\n ed25519\t1  {SECRET}= \r\n\r\n")] == [ONE.seed]
    assert read_verify_keys(f"{ONE.verify_key}\n{TWO.verify_key}") == TRUSTED["a.example"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n", "there is no key"),
        (f"\ned25519 {SECRET}", "line 2: expected three words"),
        (f"{SECRET} 1 ed25519", "must be ed25519"),
        (f"ed25519 {SECRET} 1", "not 32 bytes"),
        (f"ed25519 1 {SECRET}!", "not 32 bytes"),
        (f"ed25519 1 {SECRET[:-1]}=", "not 32 bytes"),
        (f"ed25519 a\x1b {SECRET}", "no control code"),
        (f"ed25519:{SECRET}", "expected three words"),
        (f"ed25519: {SECRET}", "1 to 512 characters"),
        (f"ed25519: 1 {SECRET}", "no space at either end"),
        (f"curve25519:1 {SECRET}", "must be ed25519"),
        (f"ed25519 1 {SECRET}\ned25519:1 {SECRET}", "line 2: an earlier key has the same version"),
        (f"ed25519 1 {SECRET}\ned25519 1 {SECRET}", "line 2: an earlier key has the same version"),
        (b"", "not bytes"),
    ],
)
def test_malformed_key_files_are_refused_without_showing_the_key(text, message):
    with pytest.raises(KeyFormatError, match=message) as caught:
        read_signing_keys(text)
    assert SECRET[:8] not in repr(caught.value)


@pytest.mark.parametrize("kind", [SigningKey, VerifyKey])
@pytest.mark.parametrize(
    ("version", "material"),
    [
        *((version, bytes(32)) for version in ("", 1, "a\n", "a ", "a\u2028b", "\ud800", "a" * 513)),
        ("1", bytes(31)),
        ("1", "x" * 32),
    ],
)
def test_malformed_keys_are_refused(kind, version, material):
    with pytest.raises(KeyFormatError):
        kind(version, material)


def test_new_keys_differ_and_do_not_show_their_secret():
    first, second = SigningKey.generate(), SigningKey.generate()
    assert first.seed != second.seed
    assert first.version != second.version
    assert repr(ONE) == str(ONE) == "SigningKey(version='1')"


@given(
    st.lists(st.sampled_from(["ed25519 ", "ed25519:", "1 ", SECRET, "=", "\n", "\ud800"]) | st.text(max_size=3)).map(
        "".join
    )
)
def test_reading_keys_raises_only_its_own_error(text):
    for read in (read_signing_keys, read_verify_keys):
        with suppress(KeyFormatError):
            assert read(text)
