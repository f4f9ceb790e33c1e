import copy
import io
import pickle
from dataclasses import replace
from datetime import timedelta, timezone

import pytest
from rich.pretty import pretty_repr

from tallystick.schemes.escher import (
    AwsProfile,
    Credentials,
    EscherError,
    EscherProfile,
    Profile,
    Request,
    authenticate,
    authenticate_url,
    presign,
    sign,
)
from tests.schemes.escher.support import AWS, CREDENTIALS, ESCHER, KEYS, NOW, S3, each_profile, refused, sha256

HOST = [("Host", "api.example.com")]
ORDER = Request.from_url(
    "POST", "https://api.example.com/orders?b=2&a=x+y", {"Content-Type": "application/json"}, b"{}"
)
TEMPORARY = Credentials("demo", "s3cret", "t0ken/+=")


def signed(target="/", headers=(), profile=ESCHER, body=b"", credentials=CREDENTIALS, **options):
    return sign(Request("PUT", target, [*HOST, *headers], body), credentials, profile, **{"now": NOW, **options})


def test_known_signatures():
    assert sign(ORDER, CREDENTIALS, ESCHER, now=NOW).headers == {
        "X-Escher-Date": "20240305T102030Z",
        "X-Escher-Auth": "ESR-HMAC-SHA256 Credential=demo/20240305/eu/shop/escher_request, SignedHeaders=content-type;host;x-escher-date, Signature=e239a1c594a0b386cc272c3268b6e288c3ab51f9df8fd0c107b5491ef8a4172c",
    }
    assert sign(ORDER, CREDENTIALS, replace(ESCHER, hash="SHA512"), now=NOW).signature.startswith(
        "7f1ebab4beba5cef68b952937e44d43c"
    )
    link = presign("https://api.example.com/report?id=7", CREDENTIALS, ESCHER, expires=600, now=NOW)
    assert link.url.endswith("&X-Escher-Signature=0d33dcad7117ba6be67c8ba772a7010ce66fe5ad18956d1a4d37c084b92b1b42")


@pytest.mark.parametrize(
    ("path", "escher", "aws", "s3"),
    [
        ("", "/", "/", "/"),
        ("/a%20b:c", "/a%20b:c", "/a%2520b%3Ac", "/a%20b%3Ac"),
        ("//a//", "/a/", "/a/", "//a//"),
        ("/a/b/..", "/a", "/a", "/a/b/.."),
        ("/../a/..b", "/a/..b", "/a/..b", "/../a/..b"),
        ("/%7ea%2fb+", "/%7ea%2fb+", "/%257ea%252fb%2B", "/~a%2Fb%2B"),
        ("/é b", "/%C3%A9%20b", "/%C3%A9%20b", "/%C3%A9%20b"),
    ],
)
def test_paths(path, escher, aws, s3):
    assert [signed(path, profile=profile).canonical_request.split("\n")[1] for profile in (ESCHER, AWS, S3)] == [
        escher,
        aws,
        s3,
    ]


@pytest.mark.parametrize(
    ("query", "escher", "aws"),
    [
        ("q=!*%21", "q=!*!", "q=%21%2A%21"),
        ("id=1&id-type=2", "id-type=2&id=1", "id=1&id-type=2"),
        ("k=z&k=%c3%a9", "k=%C3%A9&k=z", None),
        ("q=%FF", "q=%FF", None),
        ("flag&&a=1&", "a=1&flag=", None),
        ("q=a+b%2B;c==%26", "q=a%20b%2B%3Bc%3D%3D%26", None),
        ("q=%zz%4%%41", "q=%25zz%254%25A", None),
        ("X-Escher-Signature=1", "X-Escher-Signature=1", None),
    ],
)
def test_queries(query, escher, aws):
    assert [signed(f"/?{query}", profile=profile).canonical_request.split("\n")[2] for profile in (ESCHER, AWS)] == [
        escher,
        aws or escher,
    ]


def test_header_values():
    headers = [("A", ' a  b\tc "d  e"  f '), ("B", ""), ("b", "x")]
    assert signed(headers=headers).canonical_request.split("\n")[3:5] == ['a:a b c "d  e" f', "b:,x"]
    assert signed(headers=headers, profile=AWS).canonical_request.split("\n")[3] == 'a:a b c "d e" f'


def test_which_headers_are_signed():
    headers = [
        (name, "x")
        for name in ("Accept", "Content-MD5", "User-Agent", "traceparent", "Proxy-Authorization", "X-Amz-Acl")
    ]
    assert signed(headers=headers).signed_headers == ("accept", "host", "x-amz-acl", "x-escher-date")
    assert signed(headers=headers, profile=AWS).signed_headers == (
        "accept",
        "content-md5",
        "host",
        "x-amz-acl",
        "x-amz-date",
    )
    assert signed(headers=headers, sign_headers=["Content-MD5", "content-md5", "absent"]).signed_headers == (
        "content-md5",
        "host",
        "x-escher-date",
    )
    assert signed(headers=headers, profile=AWS, sign_headers=[]).signed_headers == ("host", "x-amz-acl", "x-amz-date")


def test_aws_rewrites_the_target_so_that_every_reading_agrees():
    assert signed("/a:b?z=a+b&flag", profile=AWS).request.target == "/a:b?z=a%20b&flag"
    assert signed("/a:b", profile=S3).request.target == "/a%3Ab"


def test_a_url_is_made_fit_to_send():
    request = Request.from_url("GET", "HTTPS://u:p@API.example.com:443/é b%zz%2f?q=é#/x?y")
    assert (request.target, request.headers) == ("/%C3%A9%20b%zz%2f?q=%C3%A9", (("Host", "api.example.com"),))
    assert Request.from_url("GET", "http://[::1]:8080?a") == Request("GET", "/?a", (("Host", "[::1]:8080"),))


def test_times():
    assert signed(now=NOW.astimezone(timezone(timedelta(hours=14)))).signature == signed().signature
    assert signed(headers=[("X-Escher-Date", "20240305T102030Z")], now=None).signature == signed().signature
    assert signed(profile=replace(ESCHER, date_header="Date")).headers["Date"] == "Tue, 05 Mar 2024 10:20:30 GMT"


@each_profile
def test_signing_again_replaces_the_signature(profile):
    later, credentials = NOW + timedelta(days=1), CREDENTIALS if profile is ESCHER else TEMPORARY
    first = signed(profile=profile, credentials=credentials).request
    again = sign(Request("PUT", "/", first.headers, b"other"), credentials, profile, now=later).request
    assert [name for name, _ in again.headers] == [name for name, _ in first.headers]
    assert authenticate(again, KEYS, profile, now=later).signed_at == later


def test_a_file_is_hashed_from_where_it_stands_and_put_back():
    file = io.BytesIO(b"skip" + b"\xff" * 600_000)
    file.seek(4)
    assert signed(body=file).canonical_request.endswith(sha256(b"\xff" * 600_000))
    assert file.tell() == 4


def test_arguments_are_not_changed():
    headers = {"Host": "example.com"}
    sign(Request("GET", "/", headers), CREDENTIALS, S3)
    assert headers == {"Host": "example.com"}


def test_the_payload_header():
    assert signed(profile=S3, body=b"x").headers["X-Amz-Content-SHA256"] == sha256(b"x")
    assert signed(profile=replace(S3, unsigned_payload=True), body=iter([b"x"])).canonical_request.endswith(
        "\nUNSIGNED-PAYLOAD"
    )
    known = signed(headers=[("x-amz-content-sha256", sha256(b"x"))], profile=S3)
    assert known.signature == signed(profile=S3, body=b"x").signature


def test_presigning_keeps_the_fragment_and_resolves_the_path():
    url = presign("https://u:p@API.example.com/a/b/..#/x?y=1", CREDENTIALS, ESCHER, now=NOW).url
    assert url.startswith("https://u:p@api.example.com/a?X-Escher-Algorithm=")
    assert url.endswith("#/x?y=1")
    assert authenticate_url(url, KEYS, ESCHER, now=NOW).valid_until == NOW + timedelta(seconds=86_700)


@each_profile
def test_presigning_with_the_default_port(profile):
    url = presign("https://example.com:443/", CREDENTIALS, profile).url
    assert (":443" in url) == (profile is ESCHER)
    assert authenticate_url(url, KEYS, profile).presigned


@pytest.mark.parametrize("show", [repr, pretty_repr])
def test_no_repr_contains_a_secret(show):
    result, link = signed(profile=AWS, credentials=TEMPORARY), presign("https://a.example", TEMPORARY, AWS)
    shown = show([TEMPORARY, result, result.request, link, authenticate(result.request, KEYS, AWS, now=NOW)])
    assert not any(secret in shown for secret in ("s3cret", "t0ken", result.signature, link.signature))


def test_what_is_no_request_is_refused():
    for request in ("https://a.example/", Request("GET", "/", iter(HOST))):
        with refused("invalid_argument", kind=EscherError):
            sign(request, CREDENTIALS, ESCHER)
        with refused("invalid_argument", kind=EscherError):
            authenticate(request, KEYS, ESCHER)


def test_used_credentials_can_be_copied_and_serve_many_days():
    expected = signed().signature
    for days in range(70):
        signed(now=NOW + timedelta(days=days))
    for credentials in (
        CREDENTIALS,
        copy.deepcopy(CREDENTIALS),
        pickle.loads(pickle.dumps(CREDENTIALS)),
        Credentials("demo", b"s3cret"),
    ):
        assert signed(credentials=credentials).signature == expected


@pytest.mark.parametrize(
    ("code", "text", "attempt"),
    [
        ("invalid_key", "Invalid Escher key", lambda: Credentials("demo", "")),
        ("invalid_key", "no slash", lambda: Credentials("a/b", "x")),
        ("invalid_key", "session token", lambda: Credentials("a", "x", "a\nb")),
        ("invalid_argument", "no session tokens", lambda: signed(credentials=TEMPORARY)),
        ("invalid_argument", "Expected Credentials", lambda: signed(credentials=("a", "b"))),
        ("invalid_argument", "Expected an EscherProfile", lambda: signed(profile="escher")),
        ("invalid_argument", "Choose", lambda: Profile(prefix="a", vendor="a", auth_header="a", date_header="b")),
        ("invalid_argument", "scope", lambda: EscherProfile("a//b")),
        ("invalid_argument", "Only SHA256", lambda: EscherProfile("a", hash="MD5")),
        ("invalid_argument", "vendor", lambda: EscherProfile("a", vendor="a&b")),
        ("invalid_argument", "must differ", lambda: EscherProfile("a", date_header="host")),
        ("invalid_argument", "clock_skew", lambda: EscherProfile("a", clock_skew=-1)),
        ("invalid_argument", "region", lambda: AwsProfile("a/b", "c")),
        ("invalid_argument", "S3 profile", lambda: AwsProfile("a", "s3")),
        ("invalid_argument", "time zone", lambda: signed(now=NOW.replace(tzinfo=None))),
        ("invalid_argument", "list of header names", lambda: signed(sign_headers="accept")),
        ("invalid_argument", "as text", lambda: signed(headers=[("a", 1)])),
        ("invalid_argument", "as text", lambda: Request.from_url("GET", "http://a", ["abc"])),
        ("invalid_header", "line break", lambda: signed(headers=[("a", "1\nb:2")])),
        ("invalid_header", "not a header name", lambda: signed(headers=[("a b", "1")], profile=AWS)),
        ("invalid_header", "not a time", lambda: signed(headers=[("X-Escher-Date", "20240230T000000Z")])),
        ("missing_header", "host", lambda: sign(Request("GET", "/"), CREDENTIALS, ESCHER)),
        ("invalid_method", "method", lambda: sign(Request("PURGE", "/", HOST), CREDENTIALS, ESCHER)),
        ("invalid_method", "method", lambda: sign(Request("A\nB", "/", HOST), CREDENTIALS, AWS)),
        ("invalid_url", "start with /", lambda: signed("/a\nb")),
        ("invalid_url", "http or https", lambda: signed("https://example.com/")),
        ("invalid_url", "65,536", lambda: signed("/" * 65_537)),
        ("invalid_url", "start with http", lambda: Request.from_url("GET", "example.com/a")),
        ("invalid_url", "start with http", lambda: Request.from_url("GET", "http://a.example\\@b.example/")),
        ("invalid_url", "host and port", lambda: Request.from_url("GET", "http://a:65536/")),
        ("invalid_url", "xn--", lambda: Request.from_url("GET", "http://é.example/")),
        ("invalid_text", "Unicode", lambda: signed("/\ud800")),
        ("invalid_body", "shouldn't be empty", lambda: signed(body=None)),
        ("invalid_body", "binary file", lambda: signed(body=io.StringIO("x"))),
        ("invalid_argument", "604,800", lambda: presign("http://a", CREDENTIALS, S3, expires=604_801)),
        ("invalid_argument", "expires", lambda: presign("http://a", CREDENTIALS, ESCHER, expires=0)),
        ("invalid_argument", "only GET", lambda: presign("http://a", CREDENTIALS, ESCHER, method="PUT")),
        ("invalid_argument", "covers a body only", lambda: presign("http://a", CREDENTIALS, S3, body=b"x")),
        (
            "invalid_argument",
            "covers a body only",
            lambda: presign("http://a", CREDENTIALS, replace(AWS, unsigned_payload=True), body=b"x"),
        ),
        ("invalid_argument", "brings its own", lambda: presign(ORDER, CREDENTIALS, AWS, method="PUT")),
        ("missing_header", "host", lambda: presign(Request("GET", "/"), CREDENTIALS, AWS)),
        ("invalid_url", "already has", lambda: presign("http://a?X-Amz-Date=1", CREDENTIALS, AWS)),
    ],
)
def test_bad_input_is_refused(code, text, attempt):
    with refused(code, text, EscherError):
        attempt()
