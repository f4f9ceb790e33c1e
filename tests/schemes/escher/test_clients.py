"""The adapters for requests and httpx, over loopback."""

import asyncio
import io
import ssl
from dataclasses import replace
from urllib.parse import quote, unquote

import httpx
import pytest
import requests

from tallystick.schemes.escher import Credentials, EscherError, Request, authenticate, presign, sign
from tallystick.schemes.escher.httpx import EscherAuth as HttpxAuth
from tallystick.schemes.escher.requests import EscherAuth as RequestsAuth
from tests.schemes.escher.support import AWS, CREDENTIALS, ESCHER, KEYS, S3, each_profile, sha256

TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Sharing a context saves each client from loading certificates.
BINARY = bytes(range(256)) * 5000


def by_requests(method, url, profile, body=None, credentials=CREDENTIALS, **options):
    return requests.request(method, url, data=body, auth=RequestsAuth(credentials, profile), timeout=10, **options)


def by_httpx(method, url, profile, body=None, credentials=CREDENTIALS, **options):
    with httpx.Client(auth=HttpxAuth(credentials, profile), follow_redirects=True, verify=TLS) as client:
        return client.request(method, url, content=body, **options)


def by_async_httpx(method, url, profile, body=None, credentials=CREDENTIALS, **options):
    async def chunks():
        for chunk in body:
            yield chunk

    async def send():
        content = body if body is None or isinstance(body, (bytes, str)) else chunks()
        async with httpx.AsyncClient(auth=HttpxAuth(credentials, profile), follow_redirects=True, verify=TLS) as client:
            return await client.request(method, url, content=content, **options)

    return asyncio.run(send())


each_client = pytest.mark.parametrize("send", [by_requests, by_httpx, by_async_httpx])


def redirect(base, to, status=307):
    return f"{base}/go?status={status}&to={quote(to, safe='')}"


def names(request):
    return {name.lower() for name, _ in request.headers}


@each_client
@each_profile
def test_awkward_urls_and_headers(send, profile, asgi_url):
    headers = {"X-Note": 'a  b "c  d"', "X-Bytes": b"\xe9\xff"}
    response = send(
        "GET", f"{asgi_url}/a b/é:@%2f[x]/../%7e+?z=1&a=x+y&a=é!*&flag&q=%ff[]#part", profile, headers=headers
    )
    assert response.status_code == 200, response.text
    assert {"x-note", "x-bytes"} < set(response.json()["signed"])


@each_client
@pytest.mark.parametrize(
    ("body", "data"),
    [
        (lambda: None, b""),
        (lambda: "é❤", "é❤".encode()),
        (lambda: BINARY, BINARY),
        (lambda: io.BytesIO(BINARY), BINARY),
        (lambda: iter([BINARY, b"end"]), BINARY + b"end"),
        (lambda: iter([]), b""),
    ],
    ids=["none", "text", "bytes", "file", "iterator", "empty"],
)
def test_bodies_arrive_whole_also_after_a_redirect(send, url, asgi_url, body, data):
    assert send("POST", url, ESCHER, body()).json()["body"] == sha256(data)
    assert send("PUT", redirect(asgi_url, "/next"), S3, body()).json()["body"] == sha256(data)


PATHS = [*(f"/a{character}1" for character in ' "<>[]\\^`{|}%é'), "/%zz%20", "/%c3%a9%7e%2f", "/a[1]?b[]=^|{%"]


@each_profile
def test_a_signed_url_is_what_the_client_sends(profile, url):
    def headers_for(address):
        return sign(Request.from_url("GET", address), CREDENTIALS, profile).headers

    with httpx.Client(verify=TLS) as client, requests.Session() as session:
        for path in PATHS:
            assert client.get(url + path, headers=headers_for(url + path)).status_code == 200, path
            prepared = requests.Request("GET", url + path).prepare()
            prepared.headers.update(headers_for(prepared.url))
            assert session.send(prepared).status_code == 200, path


@each_profile
def test_no_client_spells_a_link_differently(profile):
    for path in PATHS:
        link = presign(f"https://a.example{path}", CREDENTIALS, profile).url
        for sent in (httpx.URL(link).raw_path.decode(), requests.Request("GET", link).prepare().path_url):
            assert authenticate(Request("GET", sent, {"Host": "a.example"}), KEYS, profile).presigned


@each_client
@pytest.mark.parametrize(
    ("path", "key"), [("/a/../b", "/b"), ("/a/%2E%2E/b/%2e", "/a/../b/."), ("/a[1]|/..b", "/a[1]|/..b")]
)
def test_which_s3_key_a_client_asks_for(send, recorder, path, key):
    send("GET", recorder.url + path, S3)
    [seen] = recorder.seen
    assert (unquote(seen.target), authenticate(seen, KEYS, S3).key_id) == (key, "demo")


@each_client
@each_profile
@pytest.mark.parametrize("method", ["PROPFIND", "QUERY"])
def test_methods_beyond_the_common_ones(send, profile, wsgi_url, method):
    assert send(method, wsgi_url, profile, b"<a/>").json()["method"] == method


@each_client
def test_multipart(send, asgi_url):
    assert send("POST", asgi_url, AWS, files={"file": ("a.bin", io.BytesIO(b"\xff"))}).status_code == 200


@each_client
def test_an_unsigned_payload_is_streamed(send, asgi_url):
    response = send("PUT", asgi_url, replace(S3, unsigned_payload=True), iter([b"x"]))
    assert (response.json()["body"], response.request.headers["transfer-encoding"]) == (sha256(b"x"), "chunked")


@each_client
@each_profile
@pytest.mark.parametrize(("status", "method"), [(303, "GET"), (308, "POST")])
def test_redirects_within_the_site_are_signed(send, profile, asgi_url, status, method):
    report = send("POST", redirect(asgi_url, redirect("", "/end%2f?q=a+b", status), status), profile, b"x").json()
    assert (report["key_id"], report["method"]) == ("demo", method)


@each_client
@each_profile
def test_a_redirect_carries_nothing_to_another_host_and_is_not_signed_on_return(send, profile, asgi_url, recorder):
    credentials = CREDENTIALS if profile is ESCHER else Credentials("demo", "s3cret", "t0ken")
    away = redirect(recorder.url, f"{asgi_url}/chosen-by-the-other-host")
    response = send("GET", redirect(asgi_url, redirect("", away)), profile, credentials=credentials)
    (seen,) = recorder.seen
    assert names(seen) == {"host", "accept", "accept-encoding", "connection", "user-agent"}
    assert dict(seen.headers)["Host"] == recorder.url.removeprefix("http://")
    assert response.json()["code"] == "missing_header"


@each_client
def test_a_wrong_secret_is_refused_once(send, asgi_url):
    response = send("GET", asgi_url, ESCHER, credentials=Credentials("demo", "wrong"))
    assert (response.json()["code"], response.history) == ("mismatch", [])


def test_redirects_followed_by_hand(asgi_url, recorder):
    with httpx.Client(auth=HttpxAuth(CREDENTIALS, ESCHER), verify=TLS) as client:
        assert client.send(client.get(redirect(asgi_url, "/next")).next_request).status_code == 200
        away = client.send(client.get(redirect(asgi_url, redirect(recorder.url, asgi_url))).next_request)
        assert client.send(away.next_request).status_code == 401
    with requests.Session() as session:
        session.auth = RequestsAuth(CREDENTIALS, ESCHER)
        assert session.send(session.get(redirect(asgi_url, "/next"), allow_redirects=False).next).status_code == 200
        first = session.get(redirect(asgi_url, recorder.url), allow_redirects=False)
        session.send(first.next)
        assert "X-Escher-Auth" in first.request.headers
        assert session.get(redirect(asgi_url, "")).status_code == 307
    assert ["x-escher-auth" in names(seen) for seen in recorder.seen] == [False, False]


@pytest.mark.parametrize(
    ("start", "location", "is_signed"),
    [
        ("http://a.example/", "https://a.example/next", True),
        ("https://a.example/", "https://A.example:443/next", True),
        ("https://a.example/", "http://a.example/next", False),
        ("https://a.example/", "https://a.example:8443/next", False),
        ("https://a.example/", "https://a.example@b.example/next", False),
    ],
)
def test_what_counts_as_the_same_site(start, location, is_signed):
    def handle(request):
        if request.url.path == "/":
            return httpx.Response(307, headers={"location": location})
        return httpx.Response(200 if "x-escher-auth" in request.headers else 401)

    with httpx.Client(
        transport=httpx.MockTransport(handle), auth=HttpxAuth(CREDENTIALS, ESCHER), follow_redirects=True
    ) as client:
        assert client.get(start).is_success == is_signed


def test_the_callers_request_is_not_changed():
    original = httpx.Request("POST", "https://a.example/", content=b"x")
    signed = next(HttpxAuth(CREDENTIALS, ESCHER, sign_headers=[]).sync_auth_flow(original))
    assert authenticate(Request("POST", "/", signed.headers, signed.content), KEYS, ESCHER).signed_headers == (
        "host",
        "x-escher-date",
    )
    assert list(original.headers) == ["host", "content-length"]

    auth, prepared = RequestsAuth(CREDENTIALS, ESCHER), requests.Request("GET", "https://a.example/").prepare()
    twice = auth(auth(prepared))
    assert authenticate(Request("GET", "/", twice.headers), KEYS, ESCHER)
    assert (dict(prepared.headers), prepared.hooks, len(twice.hooks["response"])) == ({}, {"response": []}, 1)


def test_httpx_shows_the_signature_but_does_not_copy_or_print_it():
    headers = next(HttpxAuth(CREDENTIALS, ESCHER).sync_auth_flow(httpx.Request("GET", "https://a.example/"))).headers
    (value,) = headers.get_list("X-Escher-Auth")
    assert (len(headers), list(headers.values())[-1], headers.multi_items()[-1]) == (3, value, ("x-escher-auth", value))
    assert list(headers.copy()) == ["host"]
    assert value not in repr(headers)


def test_a_host_that_cannot_be_signed_is_an_error():
    with pytest.raises(EscherError, match="host"):
        next(HttpxAuth(CREDENTIALS, ESCHER).sync_auth_flow(httpx.Request("GET", "https://a!b.example/")))


@each_profile
def test_a_transport_that_copies_the_request_carries_nothing_to_another_host(profile, asgi_url, recorder):
    class Copying(requests.adapters.HTTPAdapter):
        def send(self, request, **options):
            return super().send(request.copy(), **options)

    credentials = CREDENTIALS if profile is ESCHER else Credentials("demo", "s3cret", "t0ken")
    with requests.Session() as session:
        session.mount("http://", Copying())
        session.get(redirect(asgi_url, recorder.url), auth=RequestsAuth(credentials, profile))
    assert names(recorder.seen[0]) == {"host", "accept", "accept-encoding", "connection", "user-agent"}


def test_a_header_that_requests_cannot_send_is_our_error():
    with pytest.raises(EscherError, match="'X-Note'"):
        requests.Request("GET", "https://a.example/", {"X-Note": "❤"}, auth=RequestsAuth(CREDENTIALS, ESCHER)).prepare()
