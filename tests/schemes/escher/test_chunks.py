"""aws-chunked bodies, through `authenticate` and both kinds of middleware."""

import asyncio
import base64
import hashlib
import hmac
import io
import json
import sys
import tracemalloc
import zlib
from dataclasses import replace
from datetime import UTC, datetime

import pytest
from msgspec.structs import replace as changed

from tallystick.schemes.escher import (
    AuthenticationError,
    EscherError,
    Request,
    S3Profile,
    asgi,
    authenticate,
    authenticate_url,
    presign,
    sign,
    wsgi,
)
from tests.schemes.escher.support import AWS, CREDENTIALS, KEYS, S3, environ_of, refused, scope_of, sha256

UNSIGNED, SIGNED = "STREAMING-UNSIGNED-PAYLOAD-TRAILER", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
TRAILED = SIGNED + "-TRAILER"
LAX = replace(S3, unsigned_payload=True)
CHUNKS = (b"hello ", b"world")
CRC32 = "x-amz-checksum-crc32"
each_kind = pytest.mark.parametrize("kind", [UNSIGNED, SIGNED, TRAILED], ids=["unsigned", "signed", "trailed"])


def upload(kind, chunks=CHUNKS, headers=(), checksum=None, profile=LAX):
    """A request as a client encodes it. A header that is given as None is left out."""
    data = b"".join(chunks)
    headers = {
        "host": "a.example",
        "content-encoding": "aws-chunked",
        "x-amz-content-sha256": kind,
        "x-amz-decoded-content-length": str(len(data)),
        "x-amz-trailer": None if kind == SIGNED else CRC32,
        **dict(headers),
    }
    headers = {name: value for name, value in headers.items() if value is not None}
    signed = sign(Request("PUT", "/key", headers), CREDENTIALS, profile)
    _, stamp, scope, _ = signed.string_to_sign.split("\n")
    key, chain = b"AWS4s3cret", [signed.signature]
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")

    def link(name, *parts):
        text = "\n".join([f"AWS4-HMAC-SHA256-{name}", stamp, scope, chain[-1], *map(sha256, parts)])
        chain.append(hmac.digest(key, text.encode(), "sha256").hex())
        return chain[-1].encode()

    lines = []
    for chunk in (*chunks, b""):
        extension = b"" if kind == UNSIGNED else b";chunk-signature=" + link("PAYLOAD", b"", chunk)
        lines += [b"%x%s" % (len(chunk), extension), *([chunk] if chunk else [])]
    if kind != SIGNED:
        value = base64.b64encode(checksum or zlib.crc32(data).to_bytes(4))
        lines.append(headers.get("x-amz-trailer", CRC32).encode() + b":" + value)
    if kind == TRAILED:
        lines.append(b"x-amz-trailer-signature:" + link("TRAILER", lines[-1] + b"\n"))
    return changed(signed.request, body=b"\r\n".join([*lines, b"", b""]))


def edited(request, old, new):
    assert old in request.body
    return changed(request, body=request.body.replace(old, new, 1))


def by_function(request, profile=LAX):
    """The decoded body and the result, or the code and reason of the refusal."""
    file = io.BytesIO()
    try:
        result = authenticate(request, KEYS, profile, body_to=file)
    except (AuthenticationError, EscherError) as error:
        assert file.getvalue() == b""
        return error.code, str(error)
    return file.getvalue(), result


def by_asgi(request, profile=LAX, step=7, take=b"".join, **options):
    seen, sent = [], []
    pieces = (request.body[at : at + step] for at in range(0, len(request.body), step))

    async def receive():
        piece = next(pieces, b"")
        return {"type": "http.request", "body": piece, "more_body": bool(piece)}

    async def send(message):
        sent.append(message)

    async def app(scope, receive, send):
        def read():
            more = True
            while more:
                with pytest.raises(StopIteration) as done:  # A body that was already read needs no waiting.
                    receive().send(None)
                more = done.value.value["more_body"]
                yield done.value.value["body"]

        seen.extend([take(read()), scope["tallystick.escher"]])

    asyncio.run(asgi.EscherMiddleware(app, KEYS, profile, **options)(scope_of(request), receive, send))
    return outcome(seen, b"".join(message.get("body", b"") for message in sent))


def by_wsgi(request, profile=LAX, take=b"".join, **options):
    seen, files = [], []

    def app(environ, start_response):  # As a generator, it reads the body only after the middleware has returned.
        files.append(environ["wsgi.input"])
        seen.extend([take(iter(lambda: files[0].read(1 << 16), b"")), environ["tallystick.escher"]])
        yield b""

    response = wsgi.EscherMiddleware(app, KEYS, profile, **options)(environ_of(request), lambda *arguments: None)
    answer = b"".join(response)
    if files:
        response.close()
        assert files[0].closed
    return outcome(seen, answer)


def outcome(seen, answer):
    assert bool(seen) != bool(answer)
    return tuple(seen) or (json.loads(answer)["code"], json.loads(answer)["detail"])


each_way = pytest.mark.parametrize("check", [by_function, by_asgi, by_wsgi])
each_middleware = pytest.mark.parametrize("check", [by_asgi, by_wsgi])


@pytest.mark.parametrize(
    ("headers", "signatures", "trailers"),
    [
        (
            {"content-length": "66824", "x-amz-content-sha256": SIGNED},
            "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9 ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648 0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497 b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9",
            "",
        ),
        (
            {"x-amz-trailer": "x-amz-checksum-crc32c", "x-amz-content-sha256": TRAILED},
            "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2 1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7 2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
            "x-amz-checksum-crc32c:sOO8/Q==\r\nx-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n",
        ),
    ],
    ids=["signed", "trailed"],
)
def test_the_examples_in_s3s_reference(headers, signatures, trailers):
    seed, first, second, last = signatures.split()
    headers = headers | {
        "content-encoding": "aws-chunked",
        "host": "s3.amazonaws.com",
        "x-amz-date": "20130524T000000Z",
        "x-amz-decoded-content-length": "66560",
        "x-amz-storage-class": "REDUCED_REDUNDANCY",
    }
    headers["authorization"] = (
        f"AWS4-HMAC-SHA256 Credential=example/20130524/us-east-1/s3/aws4_request,SignedHeaders={';'.join(sorted(headers))},Signature={seed}"
    )
    body = f"10000;chunk-signature={first}\r\n{'a' * 65536}\r\n400;chunk-signature={second}\r\n{'a' * 1024}\r\n0;chunk-signature={last}\r\n{trailers}\r\n"
    request, file = Request("PUT", "/examplebucket/chunkObject.txt", headers, io.BytesIO(body.encode())), io.BytesIO()
    keys, now = {"example": "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"}, datetime(2013, 5, 24, tzinfo=UTC)
    assert authenticate(request, keys, S3Profile("us-east-1"), now=now, body_to=file).body_signed
    assert file.getvalue() == b"a" * 66560


@each_way
@each_kind
@pytest.mark.parametrize("chunks", [CHUNKS, (), (b"0\r\n\r\n", b"\n" * 300)], ids=["text", "empty", "framing"])
@pytest.mark.parametrize("headers", [{}, {"x-amz-decoded-content-length": None}], ids=["length", "no-length"])
def test_the_body_arrives_decoded(check, kind, chunks, headers):
    body, result = check(upload(kind, chunks, headers))
    assert (body, result.body_signed) == (b"".join(chunks), kind != UNSIGNED)


@each_kind
def test_the_body_may_be_cut_anywhere(kind):
    request = upload(kind)
    assert {by_asgi(request, step=step)[0] for step in (1, 2, 3, 5, 84, 85, 128, 1000)} == {b"hello world"}


@pytest.mark.parametrize("kind", [UNSIGNED, TRAILED])
def test_trailers_as_minio_go_writes_them(kind):
    assert by_function(edited(upload(kind), b"==\r\n", b"==\n\r\n"))[0] == b"hello world"


@pytest.mark.parametrize(
    ("name", "checksum"),
    [
        ("crc32", bytes.fromhex("cbf43926")),
        ("crc32c", bytes.fromhex("e3069283")),
        ("crc64nvme", bytes.fromhex("ae8b14860a799888")),
        *((name, hashlib.new(name, b"123456789").digest()) for name in ("sha1", "sha256", "sha512")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_checksum(name, checksum):
    request = upload(UNSIGNED, [b"1234", b"56789"], {"x-amz-trailer": f"x-amz-checksum-{name}"}, checksum)
    assert by_function(request)[0] == b"123456789"
    assert by_function(edited(request, b"1234", b"1235"))[0] == "body_mismatch"


def test_a_checksum_that_needs_the_extra_is_not_skipped(monkeypatch):
    monkeypatch.setitem(sys.modules, "anycrc", None)
    request = upload(UNSIGNED, headers={"x-amz-trailer": "x-amz-checksum-crc32c"})
    assert by_function(request) == ("invalid_header", "To check CRC32C, the verifier needs tallystick[crc]")


@each_kind
def test_no_cut_or_changed_body_passes_for_another(kind):
    request = upload(kind, headers={"x-amz-decoded-content-length": None})
    for at, byte in enumerate(request.body):
        before, after = request.body[:at], request.body[at + 1 :]
        for body in (before, before + bytes([byte ^ 1]) + after):
            assert by_function(changed(request, body=body))[0] in ("body_mismatch", "malformed"), body


def with_chunks(request, *order, spare=None):
    """The request with its two chunks, and as the third the first of `spare`, in another order."""
    lines = request.body.split(b"\r\n")
    chunks = [lines[:2], lines[2:4], spare and spare.body.split(b"\r\n")[:2]]
    return changed(request, body=b"\r\n".join([*(line for number in order for line in chunks[number]), *lines[4:]]))


def with_length(kind, length):
    return upload(kind, headers={"x-amz-decoded-content-length": length})


def followed_by(request, more):
    return changed(request, body=request.body + more)


@each_way
@pytest.mark.parametrize(
    ("request_", "code", "reason"),
    [
        (lambda: edited(upload(UNSIGNED), b"world", b"w0rld"), "body_mismatch", "its x-amz-checksum-crc32 trailer"),
        (lambda: upload(TRAILED, checksum=b"1234"), "body_mismatch", "its x-amz-checksum-crc32 trailer"),
        (lambda: upload(UNSIGNED, headers={CRC32: "AAAAAA=="}), "body_mismatch", "the x-amz-checksum-crc32 header"),
        (lambda: edited(upload(SIGNED), b"world", b"w0rld"), "body_mismatch", "signature of chunk 2"),
        (lambda: with_chunks(upload(SIGNED), 1, 0), "body_mismatch", "signature of chunk 1"),
        (lambda: with_chunks(with_length(SIGNED, None), 0), "body_mismatch", "signature of chunk 2"),
        (lambda: with_chunks(with_length(SIGNED, None), 0, 0, 1), "body_mismatch", "signature of chunk 2"),
        (lambda: with_chunks(upload(SIGNED), 2, 1, spare=upload(TRAILED)), "body_mismatch", "signature of chunk 1"),
        (
            lambda: edited(upload(TRAILED), b"trailer-signature:", b"trailer-signature:\xff"),
            "body_mismatch",
            "of the trailer",
        ),
        (lambda: with_length(UNSIGNED, "10"), "body_mismatch", "longer than"),
        (lambda: with_length(SIGNED, "12"), "body_mismatch", "shorter than"),
        (lambda: with_length(SIGNED, "-1"), "invalid_header", "not a number"),
        (lambda: changed(upload(UNSIGNED), body=b"6\r\nhello \r\n5\r\nworld\r\n"), "body_mismatch", "lacks its last"),
        (
            lambda: changed(upload(UNSIGNED), body=b"b\r\nhello world\r\n0\r\n\r\n"),
            "malformed",
            "followed by x-amz-checksum-crc32",
        ),
        (lambda: changed(upload(TRAILED), body=upload(UNSIGNED).body), "malformed", "size and signature"),
        (
            lambda: edited(upload(TRAILED), b"x-amz-trailer-signature", b"x-other"),
            "malformed",
            "and x-amz-trailer-signature",
        ),
        (lambda: followed_by(upload(SIGNED), b"x-amz-acl:public\r\n\r\n"), "malformed", "no trailer"),
        (lambda: followed_by(upload(SIGNED), b"\r\n" * 600), "malformed", "more than 1,024 bytes"),
        (lambda: edited(upload(UNSIGNED), b"6\r\n", b"5\r\n"), "malformed", "chunk 1 does not end"),
        (lambda: edited(upload(UNSIGNED), b"6\r\n", b"+6\r\n"), "malformed", "chunk 1 must start"),
        (lambda: changed(upload(UNSIGNED), body=b"0" * 200), "malformed", "chunk 1 must start"),
        (lambda: upload(UNSIGNED, [b"x"] * 1100), "invalid_body", "average less than 64"),
        (lambda: upload(UNSIGNED, headers={"x-amz-trailer": None}), "invalid_header", "disagree"),
        (lambda: upload(SIGNED, headers={"x-amz-trailer": CRC32}), "invalid_header", "disagree"),
        (
            lambda: upload(UNSIGNED, headers={"x-amz-trailer": "x-amz-checksum-xxhash3"}),
            "invalid_header",
            "must be one of",
        ),
        (lambda: changed(upload(SIGNED), target="/other"), "mismatch", "do not match"),
        (lambda: upload("STREAMING-AWS4-ECDSA-P256-SHA256-PAYLOAD"), "unsigned_body", "must be signed"),
    ],
)
def test_the_app_sees_nothing_of_a_body_that_fails(check, request_, code, reason):
    found, text = check(request_())
    assert (found, reason in text) == (code, True), text


@each_way
@each_kind
@pytest.mark.parametrize(
    "profile", [AWS, replace(AWS, unsigned_payload=True), S3, LAX], ids=["aws", "lax-aws", "s3", "lax-s3"]
)
def test_which_profile_takes_which_kind(check, kind, profile):
    taken = profile.unsigned_payload or (profile is S3 and kind != UNSIGNED)
    assert check(upload(kind, profile=profile), profile)[0] == (b"hello world" if taken else "unsigned_body")


@pytest.mark.parametrize(("name", "value"), [("x-amz-decoded-content-length", "11"), ("x-amz-trailer", CRC32)])
def test_the_length_and_the_trailers_name_must_be_signed(name, value):
    profile = replace(AWS, unsigned_payload=True)
    request = upload(UNSIGNED, headers={name: None}, profile=profile)
    assert by_function(changed(request, headers=[*request.headers, (name, value)]), profile)[0] == "unsigned_header"


def test_a_caller_who_would_read_the_encoded_body_is_refused():
    with refused("unsigned_body", "only with body_to"):
        authenticate(upload(SIGNED), KEYS, S3)
    headers = {"x-amz-content-sha256": UNSIGNED, "x-amz-trailer": CRC32}
    link = presign("https://a.example/key", CREDENTIALS, LAX, method="PUT", headers=headers).url
    with refused("unsigned_body", "as a whole"):
        authenticate_url(link, KEYS, LAX, method="PUT", headers=headers, body=upload(UNSIGNED).body)


def test_body_to_also_takes_a_plain_body():
    request = sign(Request("PUT", "/", {"Host": "a.example"}, io.BytesIO(b"plain")), CREDENTIALS, S3).request
    assert by_function(request)[0] == b"plain"
    assert by_function(changed(request, body=b"other"))[0] == "body_mismatch"
    for wrong in ("name.bin", io.StringIO()):
        with refused("invalid_argument", "body_to", EscherError):
            authenticate(request, KEYS, S3, body_to=wrong)


@each_middleware
def test_max_body_counts_the_decoded_bytes(check):
    request = upload(SIGNED)
    request = changed(request, headers=[*request.headers, ("content-length", str(len(request.body)))])
    assert check(request, max_body=11)[0] == b"hello world"
    assert check(changed(request, body=b""), max_body=10)[0] == "body_too_large"
    assert check(with_length(SIGNED, None), max_body=10)[0] == "body_too_large"
    assert check(changed(with_length(UNSIGNED, None), body=b"f" * 16 + b"\r\n"))[0] == "body_too_large"


@pytest.mark.parametrize(("check", "options"), [(by_asgi, {"step": 1 << 16}), (by_wsgi, {})])
def test_memory_does_not_grow_with_the_body_or_a_chunk(check, options):
    request = upload(TRAILED, [bytes(16 << 20)])
    tracemalloc.start()
    try:
        size, _ = check(request, take=lambda pieces: sum(map(len, pieces)), max_body=1 << 30, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (size, peak < 4 << 20) == (16 << 20, True)


def test_a_client_that_leaves_before_the_end_does_not_reach_the_app():
    request, called = upload(SIGNED), []
    messages = [{"type": "http.disconnect"}, {"type": "http.request", "body": request.body, "more_body": True}]

    async def receive():
        return messages.pop()

    async def note(*arguments):
        called.append(arguments)

    asyncio.run(asgi.EscherMiddleware(note, KEYS, S3)(scope_of(request), receive, note))
    assert (messages, called) == ([], [])
