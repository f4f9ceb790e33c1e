import pickle
import re
from contextlib import nullcontext, suppress
from dataclasses import replace
from datetime import timedelta
from urllib.parse import quote

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from msgspec.structs import replace as changed

from tallystick.errors import InputError
from tallystick.schemes.escher import (
    AuthenticationError,
    Credentials,
    EscherError,
    EscherProfile,
    Request,
    _claims,
    authenticate,
    authenticate_url,
    presign,
    sign,
)
from tests.schemes.escher.support import AWS, CREDENTIALS, ESCHER, KEYS, NOW, PROFILES, S3, each_profile, refused

URL = "https://api.example.com/orders?id=7"
ANY_TEXT = st.text(st.characters(exclude_categories=()), max_size=12)


def signed(profile=ESCHER, url=URL, headers=(("X-Note", "a"),), body=b"{}", credentials=CREDENTIALS, now=NOW):
    return sign(Request.from_url("POST", url, headers, body), credentials, profile, now=now).request


def edited(request, old, new):
    return changed(request, headers=[(name, re.sub(old, new, value)) for name, value in request.headers])


def check(request, profiles=PROFILES, keys=KEYS, now=NOW, **options):
    return authenticate(request, keys, profiles, now=now, **options)


@each_profile
def test_the_result_says_what_was_signed(profile):
    result = check(signed(profile), require_signed=["X-Note"])
    assert (result.key_id, result.profile, result.presigned, result.body_signed) == ("demo", profile, False, True)
    assert (result.signed_at, result.valid_until) == (NOW, NOW + timedelta(seconds=300))
    assert {"host", "x-note"} < set(result.signed_headers)


@each_profile
@pytest.mark.parametrize(("offset", "valid"), [(-301, False), (-300, True), (0, True), (300, True), (301, False)])
def test_the_window_includes_its_ends(profile, offset, valid):
    link = presign(URL, CREDENTIALS, profile, expires=60, now=NOW).url
    for attempt in (
        lambda: check(signed(profile), now=NOW + timedelta(seconds=offset)),
        lambda: authenticate_url(link, KEYS, profile, now=NOW + timedelta(seconds=offset + 60 * (offset > 0))),
    ):
        with nullcontext() if valid else refused("out_of_time"):
            attempt()


def test_what_other_signers_may_send_is_accepted():
    midnight = NOW.replace(hour=0, minute=0, second=0)
    assert check(signed(now=midnight - timedelta(seconds=10)), now=midnight + timedelta(seconds=10))
    assert check(signed(replace(ESCHER, hash="SHA512")))
    assert check(edited(signed(), ", ", ","))
    assert check(edited(signed(), "host;x-escher-date", "x-escher-date;Host"))
    assert check(signed(headers={"X-Escher-Date": "Tue, 05 Mar 2024 10:20:30 GMT"}))
    dotted = EscherProfile("eu.1/a b")
    assert check(signed(dotted, credentials=Credentials("a.b", "x")), dotted, lambda key_id: b"x").key_id == "a.b"


@pytest.mark.parametrize(
    ("profile", "old", "new", "code"),
    [
        (ESCHER, "SHA256", "MD5", "wrong_algorithm"),
        (AWS, "SHA256", "SHA512", "wrong_algorithm"),
        (ESCHER, "ESR", "EMS", "malformed"),
        (ESCHER, "Signature=.", "Signature=A", "malformed"),
        (ESCHER, "host;", "host;" * 2000, "malformed"),
        (ESCHER, "^2024.*Z", "yesterday", "malformed"),
        (ESCHER, "host;", "", "unsigned_header"),
        (ESCHER, "x-escher-date;", "", "unsigned_header"),
        (S3, "x-amz-content-sha256;", "", "unsigned_header"),
        (ESCHER, "host;", "absent;host;", "missing_header"),
        (ESCHER, "/eu/", "/us/", "wrong_scope"),
        (ESCHER, "/20240305/", "/20240304/", "wrong_day"),
        (ESCHER, "=demo", "=other", "unknown_key"),
        (ESCHER, "(Signature=.*).", r"\1", "mismatch"),
        (AWS, "api", "www", "mismatch"),
        (AWS, "102030Z", "102031Z", "mismatch"),
        (S3, "^[0-9a-f]{64}$", "0" * 64, "body_mismatch"),
        (S3, "^[0-9a-f]{64}$", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "unsigned_body"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else type(value).__name__,
)
def test_each_refusal_has_its_code(profile, old, new, code):
    with refused(code):
        check(edited(signed(profile), old, new))


@pytest.mark.parametrize(
    ("old", "new", "code"),
    [
        ("id=7", "id=8", "mismatch"),
        ("Expires=60", "Expires=61", "mismatch"),
        ("Expires=60", "Expires=-1", "malformed"),
        ("Expires=60", "Expires=" + "9" * 11, "malformed"),
        ("Expires=60", "Expires=604801", "long_expiry"),
        ("Expires=60", "Expires=60&X-Amz-Expires=60", "malformed"),
        ("&X-Amz-Expires=60", "", "malformed"),
        ("X-Amz-Signature", "Signature", "missing_header"),
    ],
)
def test_a_changed_link_is_refused(old, new, code):
    with refused(code):
        authenticate_url(presign(URL, CREDENTIALS, AWS, expires=60).url.replace(old, new), KEYS, AWS)


def test_what_a_link_covers():
    links = {profile: presign(URL, CREDENTIALS, profile).url for profile in PROFILES}
    for profile, code in ((ESCHER, "unsigned_body"), (AWS, "mismatch")):
        with refused(code):
            authenticate_url(links[profile], KEYS, profile, body=b"x")
    assert not authenticate_url(links[S3], KEYS, S3, body=b"x").body_signed
    for profile, code in ((ESCHER, "missing_header"), (S3, "mismatch")):
        with refused(code):
            authenticate_url(links[profile], KEYS, profile, method="DELETE")
    assert authenticate_url(links[AWS], KEYS, AWS, headers={"Authorization": "Basic eDp5"}).presigned


def test_a_link_with_an_unsigned_payload_takes_any_body_where_that_is_allowed():
    lax = replace(AWS, unsigned_payload=True)
    link = presign(URL, CREDENTIALS, lax, method="PUT")
    assert link.canonical_request.endswith("\nUNSIGNED-PAYLOAD")
    assert not authenticate_url(link.url, KEYS, lax, method="PUT", body=b"any").body_signed
    with refused("mismatch"):
        authenticate_url(link.url, KEYS, AWS, method="PUT")


@pytest.mark.parametrize("meant", [b"", b"meant"])
def test_allowing_unsigned_payloads_does_not_open_a_link_that_covers_its_body(meant):
    lax, link = replace(AWS, unsigned_payload=True), presign(URL, CREDENTIALS, AWS, method="PUT", body=meant).url
    assert authenticate_url(link, KEYS, lax, method="PUT", body=meant).body_signed
    with refused("mismatch"):
        authenticate_url(link, KEYS, lax, method="PUT", body=b"other")


def test_an_unregistered_method_must_be_allowed():
    lax = replace(ESCHER, any_method=True)
    request = sign(Request.from_url("PURGE", URL), CREDENTIALS, lax, now=NOW).request
    assert check(request, lax).key_id == "demo"
    for profiles in (ESCHER, [ESCHER, replace(lax, scope="other")]):
        with refused("invalid_method", kind=EscherError):
            check(request, profiles)
    with refused("invalid_method", kind=EscherError):
        check(changed(request, method="A B"), lax)


def test_an_unsigned_payload_must_be_allowed():
    lax = replace(S3, unsigned_payload=True)
    assert not check(signed(lax), lax).body_signed
    with refused("unsigned_body"):
        check(signed(lax), S3)


@pytest.mark.parametrize(("profile", "name"), [(S3, "x-amz-acl"), (AWS, "x-amz-security-token")])
def test_aws_headers_cannot_be_added_later(profile, name):
    request = signed(profile)
    with refused("unsigned_header", name):
        check(changed(request, headers=[*request.headers, (name, "x")]))


def test_a_signature_does_not_pass_for_the_path_encoded_once_more():
    request = signed(AWS, "https://a.example/a%20b")
    with refused("mismatch"):
        check(changed(request, target="/a%2520b"), replace(AWS, accept_as_sent=True))


def test_a_mismatch_explains_itself_without_the_right_signature():
    with refused("mismatch") as caught:
        check(changed(signed(), body=b"other"))
    right = sign(Request.from_url("POST", URL, {"X-Note": "a"}, b"other"), CREDENTIALS, ESCHER, now=NOW)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.canonical_request, error.string_to_sign) == (right.canonical_request, right.string_to_sign)
    assert right.signature not in repr(vars(error))


def test_bad_trust():
    async def look_up(key_id):
        return "s3cret"

    with refused("unknown_key"):
        check(signed(), keys={"demo": ""})
    with refused("invalid_method", kind=EscherError):
        check(changed(signed(), method="PURGE"))
    for options in ({"keys": look_up}, {"keys": "s3cret"}, {"profiles": []}, {"require_signed": "host"}):
        with pytest.raises(InputError):
            check(signed(), **options)


@each_profile
@given(
    part=st.integers(0, 4),
    values=st.lists(st.text("ab%2+=é~!", min_size=1, max_size=5), min_size=2, max_size=2, unique=True),
)
def test_any_change_to_a_signed_part_fails(profile, part, values):
    def build(value):
        path, name, query, header, body = (value if index == part else "x" for index in range(5))
        url = f"https://a.example/{quote(path)}?{quote(name)}={quote(query)}"
        return signed(profile, url, {"X-Note": header}, body)

    first, second = map(build, values)
    assert check(first)
    with pytest.raises(AuthenticationError):
        check(changed(second, headers=[*second.headers[:-1], first.headers[-1]]))


@each_profile
@given(target=st.text(max_size=20))
def test_whatever_is_signed_verifies(profile, target):
    assume(target.isprintable())
    assert check(signed(profile, f"https://a.example/{target}"))
    assert authenticate_url(presign(f"https://a.example/{target}", CREDENTIALS, profile).url, KEYS, profile)


@each_profile
@given(start=st.integers(0, 300), length=st.integers(0, 8), noise=ANY_TEXT, index=st.integers(0, 4))
def test_damaged_input_raises_only_our_errors(profile, start, length, noise, index):
    def damaged(text):
        at = start % len(text)
        return text[:at] + noise + text[at + length :]

    request, link = signed(profile), presign(URL, CREDENTIALS, profile, now=NOW).url
    headers = [(name, damaged(value) if at == index else value) for at, (name, value) in enumerate(request.headers)]
    for attempt in (
        lambda: check(changed(request, headers=headers)),
        lambda: check(changed(request, target=damaged(request.target))),
        lambda: check(changed(request, method=noise)),
        lambda: authenticate_url(damaged(link), KEYS, profile, now=NOW),
    ):
        with suppress(AuthenticationError, EscherError):
            attempt()


@pytest.mark.parametrize(("count", "kept"), [(1, 1), (300, 0)])
def test_a_long_list_of_signed_headers_is_accepted_but_not_cached(count, kept):
    headers = {f"x-{number}": "v" for number in range(count)}
    request = Request.from_url("GET", URL, headers)
    signed = sign(request, CREDENTIALS, ESCHER, sign_headers=list(headers), now=NOW)
    _claims._lasting_fields.cache_clear()
    result = authenticate(changed(request, headers=dict(request.headers) | signed.headers), KEYS, ESCHER, now=NOW)
    assert (len(result.signed_headers), _claims._lasting_fields.cache_info().currsize) == (count + 2, kept)
