import base64
import hashlib
import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallystick.schemes.digest_set import DigestMismatch, DigestSetError, Match, _documents, verify_path

SHA256 = hashlib.sha256(b"3").hexdigest()
SUBJECT = {"name": "app???>>>", "digest": {"sha256": SHA256}}
STATEMENT = {
    "_type": "https://in-toto.io/Statement/v1",
    "subject": [{"name": "a0", "digest": {"sha256": "0" * 64}}, {"digest": {"md5": "0" * 32}}, SUBJECT],
    "predicateType": "https://example.com/score",
    "predicate": {"score": 0.5, "digest": {"sha256": hashlib.sha256(b"2").hexdigest()}},
}


def envelope(statement, encode=base64.b64encode, kind="application/vnd.in-toto+json"):
    payload = statement if isinstance(statement, bytes) else json.dumps(statement).encode()
    return {"payloadType": kind, "payload": encode(payload).decode(), "signatures": [{"sig": "AA=="}]}


ENVELOPE = envelope(STATEMENT)
BUNDLE = {"mediaType": "application/vnd.dev.sigstore.bundle.v0.3+json", "dsseEnvelope": ENVELOPE}
PYPI = {"version": 1, "envelope": {"statement": ENVELOPE["payload"], "signature": "AA=="}}
SIGNED = {
    "envelope": ENVELOPE,
    "url-safe": envelope(STATEMENT, lambda data: base64.urlsafe_b64encode(data).rstrip(b"=")),
    "wrapped": envelope(STATEMENT, base64.encodebytes, "application/vnd.in-toto.provenance+json"),
    "sigstore": BUNDLE,
    "npm": {"attestations": [{"predicateType": "https://slsa.dev/provenance/v1", "bundle": BUNDLE}]},
    "gh": [{"attestation": {"bundle": BUNDLE}}],
    "pypi": PYPI,
    "pypi provenance": {"version": 1, "attestation_bundles": [{"publisher": {}, "attestations": [PYPI]}]},
}


@pytest.mark.parametrize(
    ("document", "signed"),
    [(SUBJECT, False), (STATEMENT, False), *((each, True) for each in SIGNED.values())],
    ids=["subject", "statement", *SIGNED],
)
def test_each_form_parsed_or_as_a_file(tree, document, signed):
    for form in (document, json.dumps(document, indent=1), json.dumps(document).encode("utf-16")):
        assert verify_path(tree / "a0", form) == Match(("sha256",), (), "app???>>>", unchecked_signature=signed)
        with pytest.raises(DigestMismatch, match="sha256 is d473"):
            verify_path(tree / "a.txt", form)


def test_a_failure_counts_the_subjects(tree):
    with pytest.raises(DigestMismatch, match=r"^none of 3 subjects matches \(1 could not be compared\); 'a0': "):
        verify_path(tree / "a.txt", STATEMENT)


def test_one_envelope_on_each_line(tree):
    lines = [json.dumps(each) for each in (envelope(b"text", kind="text/plain"), BUNDLE)]
    assert verify_path(tree / "a0", "\r\n".join(lines) + "\r\n").unchecked_signature
    with pytest.raises(DigestSetError, match=r"^line 3: not JSON"):
        verify_path(tree / "a0", "\n".join([*lines, "{x}"]))


def test_a_sigstore_bundle_for_a_plain_file(tree):
    digest = {"algorithm": "SHA2_256", "digest": base64.b64encode(bytes.fromhex(SHA256)).decode()}
    match = verify_path(tree / "a0", {"messageSignature": {"messageDigest": digest, "signature": "AA=="}})
    assert (match.agreed, match.unchecked_signature) == (("sha256",), True)


@pytest.mark.parametrize(
    ("fields", "name"), [({}, "$.subject[0]"), ({"name": "_"}, "$.subject[0]"), ({"uri": "pkg:a"}, "pkg:a")]
)
def test_a_subject_without_a_name(tree, fields, name):
    assert verify_path(tree / "a0", {"subject": [fields | {"digest": SUBJECT["digest"]}]}).subject == name


def test_custom_identifiers_do_not_make_a_set_an_attestation(tree):
    digests = {"sha256": SHA256, "subject": "x", "digest": "y", "bundle": "z"}
    assert verify_path(tree / "a0", digests) == Match(("sha256",), ())


@pytest.mark.parametrize(
    ("document", "reason"),
    [
        (STATEMENT | {"subject": []}, "it has no subject"),
        ({"_type": STATEMENT["_type"]}, "whose subject is a list"),
        ({"subject": [SUBJECT, {"name": "x"}]}, "at $.subject[1]: expected an object whose digest"),
        (envelope({"subject": [{"digest": {"sha256": "ab"}}]}), "at $.payload.subject[0]: the value of sha256"),
        (ENVELOPE | {"payload": "e30!"}, "at $.payload: it is not base64"),
        (envelope(b'{"subject": [], "subject": []}'), "given twice"),
        (envelope(STATEMENT, kind="text/plain"), "payload is 'text/plain', not an in-toto Statement"),
        ({"messageSignature": {}}, "whose messageDigest"),
        ({"name": "app", "version": 1}, "no Statement, subject, envelope or bundle"),
        ("[" * 20 + "]" * 20, "nested more than 16"),
        (b"\xff\xfe{", "not UTF-16"),
        (None, "not NoneType"),
    ],
)
def test_malformed_documents(tree, document, reason):
    with pytest.raises(DigestSetError) as caught:
        verify_path(tree / "a0", document)
    assert reason in str(caught.value)


def test_a_document_has_a_limit(tree):
    with pytest.raises(DigestSetError, match="more than 33,554,432 bytes"):
        verify_path(tree / "a0", bytes(_documents.MOST_BYTES + 1))


KEYS = st.sampled_from([*ENVELOPE, *BUNDLE, *SUBJECT, "subject", "envelope", "statement", "messageSignature", "sha256"])
VALUES = st.recursive(
    st.sampled_from([None, 1, "", "é", SHA256, ENVELOPE["payloadType"], ENVELOPE["payload"]]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)


@given(VALUES | st.binary())
def test_reading_raises_only_our_error(document):
    with suppress(DigestSetError):
        assert _documents.read(document, ["sha256"]).subjects
