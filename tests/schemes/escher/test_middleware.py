import asyncio
import json

import httpx
import pytest
from msgspec.structs import replace as changed

from tallystick.errors import InputError
from tallystick.schemes.escher import Credentials, Request, asgi, presign, sign, wsgi
from tests.schemes.escher.support import (
    AWS,
    CREDENTIALS,
    ESCHER,
    KEYS,
    asgi_app,
    each_profile,
    environ_of,
    scope_of,
    sha256,
    wsgi_app,
)


def signed(target="/", headers=(), body=b"", credentials=CREDENTIALS, method="POST"):
    return sign(Request(method, target, [("Host", "a.example"), *headers], body), credentials, ESCHER).request


def exchange(app, scope, messages):
    sent = []

    async def receive():
        return messages.pop(0)

    async def send(message):
        sent.append(message)

    asyncio.run(app(scope, receive, send))
    return sent


def through_asgi(request, keys=KEYS, **options):
    """The status, the JSON answer, and how many bytes of the body were read."""
    body = request.body
    messages = [
        {"type": "http.request", "body": body[at : at + 1], "more_body": at + 1 < len(body)}
        for at in range(len(body) or 1)
    ]
    start, rest = exchange(asgi.EscherMiddleware(asgi_app, keys, [ESCHER, AWS], **options), scope_of(request), messages)
    return start["status"], json.loads(rest["body"]), max(0, len(body) - len(messages))


def through_wsgi(request, keys=KEYS, terminated=True, **options):
    statuses, environ = [], environ_of(request) | {"wsgi.input_terminated": terminated}
    body = wsgi.EscherMiddleware(wsgi_app, keys, [ESCHER, AWS], **options)(
        environ, lambda status, headers: statuses.append(status)
    )
    assert "tallystick.escher" not in environ
    return int(statuses[0][:3]), json.loads(b"".join(body)), environ["wsgi.input"].tell()


both = pytest.mark.parametrize("through", [through_asgi, through_wsgi])


@both
def test_the_app_gets_the_body_and_the_result(through):
    request = signed("/a%2Fb?x=1", [("Idempotency-Key", "k")], b"12345")
    status, report, _ = through(request, max_body=5, require_signed=["idempotency-key"])
    assert (status, report["key_id"], report["body"]) == (200, "demo", sha256(b"12345"))
    assert report["signed"] == ["host", "idempotency-key", "x-escher-date"]
    assert report["signature"] == request.headers[-1][1][-64:]


@both
@pytest.mark.parametrize(
    ("request_", "status", "code", "read"),
    [
        (lambda: Request("POST", "/", [("Host", "a")], b"123"), 401, "missing_header", 0),
        (lambda: signed(body=b"123", credentials=Credentials("other", "x")), 401, "unknown_key", 0),
        (lambda: changed(signed(body=b"123"), body=b"124"), 401, "mismatch", 3),
        (lambda: signed(headers=[("Content-Length", "6")], body=b"123456"), 413, "body_too_large", 0),
        (lambda: signed(body=b"1" * 100), 413, "body_too_large", 6),
        (lambda: signed(headers=[("Content-Length", "-1")], body=b"1"), 400, "invalid_header", 0),
        (lambda: changed(signed("/public"), target="/private/../public"), 400, "untidy_path", 0),
    ],
)
def test_refusals_read_no_more_than_they_must(through, request_, status, code, read):
    answered, problem, was_read = through(request_(), max_body=5)
    assert (answered, problem["status"], problem["code"], was_read) == (status, status, code, read)


@both
def test_exempt_requests_pass_without_a_result(through):
    unsigned = Request("GET", "/healthz")
    assert through(unsigned, exempt=lambda request: True)[:2] == (
        200,
        {"method": "GET", "query": "", "body": sha256(b"")},
    )
    assert through(unsigned, exempt=lambda request: False)[0] == 401


@pytest.mark.parametrize(("through", "app"), [(through_asgi, asgi_app), (through_wsgi, wsgi_app)])
def test_the_refusal_can_be_replaced(through, app):
    codes = []
    status, report, _ = through(Request("GET", "/"), on_refusal=lambda error: codes.append(error.code) or app)
    assert (status, "key_id" in report, codes) == (200, False, ["missing_header"])


@both
def test_mistakes_of_the_server_are_not_blamed_on_the_client(through):
    with pytest.raises(InputError, match="lookup"):
        through(signed(), keys=lambda key_id: 7)
    with pytest.raises(InputError, match="max_body"):
        through(signed(), max_body=None)


def test_an_async_lookup():
    async def look_up(key_id):
        await asyncio.sleep(0)
        return KEYS.get(key_id)

    assert through_asgi(signed(), look_up)[0] == 200
    assert through_asgi(signed(credentials=Credentials("other", "x")), look_up)[1]["code"] == "unknown_key"


def test_other_asgi_traffic():
    async def app(scope, receive, send):
        await send({"type": "reached", "by": getattr(scope.get("tallystick.escher"), "key_id", None)})

    guarded = asgi.EscherMiddleware(app, KEYS, ESCHER)
    assert exchange(guarded, {"type": "lifespan"}, []) == [{"type": "reached", "by": None}]
    assert exchange(guarded, scope_of(signed(method="GET"), "websocket"), []) == [{"type": "reached", "by": "demo"}]
    assert exchange(guarded, scope_of(Request("GET", "/"), "websocket"), []) == [
        {"type": "websocket.close", "code": 1008}
    ]
    assert exchange(guarded, scope_of(signed()), [{"type": "http.disconnect"}]) == []
    decoded_only = scope_of(signed("/a%20b")) | {"raw_path": None, "path": "/a b"}
    assert exchange(guarded, decoded_only, [{"type": "http.request"}]) == [{"type": "reached", "by": "demo"}]


def test_a_wsgi_server_that_gives_only_the_decoded_path():
    with httpx.Client(transport=httpx.WSGITransport(wsgi.EscherMiddleware(wsgi_app, KEYS, ESCHER))) as client:
        for path, status in (("/a%20b:c", 200), ("/a%2Fb", 401)):
            assert client.get(presign(f"http://a.example{path}", CREDENTIALS, ESCHER).url).status_code == status


def test_wsgi_bodies_of_unknown_or_wrong_length():
    assert through_wsgi(signed(headers=[("Transfer-Encoding", "chunked")], body=b"1"), terminated=False)[0] == 411
    assert through_wsgi(signed(headers=[("Content-Length", "2")], body=b"1"))[1]["code"] == "invalid_body"


@each_profile
def test_a_link_works_on_a_real_server(url, profile):
    with httpx.Client(verify=False) as client:
        assert client.get(presign(f"{url}/é b?q=a+b", CREDENTIALS, profile).url).json()["key_id"] == "demo"
        refusal = client.get(url)
    assert refusal.headers["content-type"] == "application/problem+json"
    assert refusal.headers["www-authenticate"] == "ESR-HMAC-SHA256, AWS4-HMAC-SHA256"
    assert refusal.json()["detail"] == "The x-escher-auth or authorization header is missing"


def test_an_async_exempt_does_not_let_everything_through():
    async def exempt(scope):
        return scope["path"] == "/healthz"

    assert through_asgi(Request("GET", "/healthz"), exempt=exempt)[0] == 200
    assert through_asgi(Request("GET", "/orders"), exempt=exempt)[0] == 401
    with pytest.raises(InputError, match="exempt"):
        through_wsgi(Request("GET", "/orders"), exempt=exempt)


@both
def test_spellings_that_share_a_signature_but_not_a_route_are_refused(through):
    assert through(changed(signed(), method="post"))[1].get("code") == "invalid_method"
    # Some servers cut the path at a #, and under AWS's rules it can be signed like %23.
    request = sign(Request("GET", "/a#b", [("Host", "a.example")]), CREDENTIALS, AWS).request
    assert through(request)[1].get("code") == "untidy_path"


def test_wsgi_checks_the_content_type_that_the_app_reads():
    def renaming(environ, start_response):
        moved = environ | {"HTTP_CONTENT_TYPE": environ["CONTENT_TYPE"], "CONTENT_TYPE": ""}
        return wsgi.EscherMiddleware(wsgi_app, KEYS, ESCHER)(moved, start_response)

    with httpx.Client(transport=httpx.WSGITransport(renaming)) as client:
        response = client.post("http://a.example/", headers=signed(headers=[("Content-Type", "a/b")]).headers)
    assert response.json().get("code") == "missing_header"


def test_a_wsgi_server_whose_text_is_not_latin_1():
    with httpx.Client(transport=httpx.WSGITransport(wsgi.EscherMiddleware(wsgi_app, KEYS, ESCHER))) as client:
        assert client.get("http://a.example/❤").status_code == 401
        assert client.get(presign("http://a.example/❤", CREDENTIALS, ESCHER).url).status_code == 200
