"""Uploads by boto3 over HTTPS, where it sends aws-chunked bodies, to uvicorn and to Werkzeug's server on loopback."""

import io
import os
import random
import shutil
import subprocess
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import boto3
import pytest
from botocore.config import Config
from botocore.exceptions import ClientError
from starlette.requests import Request
from starlette.responses import Response
from werkzeug import wrappers
from werkzeug.serving import make_server

from tallystick.schemes.escher import asgi, wsgi
from tests.helpers.support import require
from tests.schemes.escher.support import KEYS, S3, serving, serving_asgi

DATA = random.Random(1).randbytes(2_500_000)
LAX = replace(S3, unsigned_payload=True)


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    require(shutil.which("openssl"), "openssl")
    path = tmp_path_factory.mktemp("tls") / "both.pem"
    request = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    path.write_bytes(subprocess.run([*request.split(), "-keyout", "-"], check=True, capture_output=True).stdout)
    return str(path)


@pytest.fixture(scope="module")
def session():
    """It has made-up credentials, and reads none of the machine's settings."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            patch.setenv(name, os.devnull)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        yield boto3.Session("demo", "s3cret", region_name="local")


@pytest.fixture(scope="module", params=["asgi", "wsgi"])
def server(request, certificate):
    """It keeps each request that reaches the app."""
    stored = []

    async def asgi_app(scope, receive, send):
        request = Request(scope, receive)
        stored.append((scope["path"], request.headers, await request.body()))
        await Response()(scope, receive, send)

    @wrappers.Request.application
    def wsgi_app(request):
        stored.append((request.path, request.headers, request.get_data()))
        return wrappers.Response()

    if request.param == "asgi":
        running = serving_asgi(asgi.EscherMiddleware(asgi_app, KEYS, LAX), ssl_certfile=certificate)
    else:
        guarded = wsgi.EscherMiddleware(wsgi_app, KEYS, LAX)
        running = serving(make_server("127.0.0.1", 0, guarded, threaded=True, ssl_context=(certificate, certificate)))
    with running as url:
        yield SimpleNamespace(url=url.replace("http:", "https:"), stored=stored)


@pytest.fixture
def client(session, server, certificate):
    server.stored.clear()
    config = Config(retries={"total_max_attempts": 1}, proxies={}, read_timeout=10)
    with closing(session.client("s3", endpoint_url=server.url, verify=certificate, config=config)) as client:
        yield client


class Pipe(io.BytesIO):
    def seekable(self):
        return False

    def seek(self, *arguments):
        raise io.UnsupportedOperation


def test_put_object(client, server):
    sent = []
    client.meta.events.register(
        "before-send", lambda request, **_: sent.append(request.headers["x-amz-content-sha256"])
    )
    for body, data, options in [
        (DATA, DATA, {}),
        (b"", b"", {}),
        (Pipe(b"of unknown length"), b"of unknown length", {}),
        (b"packed", b"packed", {"ContentEncoding": "gzip"}),
        *((b"summed", b"summed", {"ChecksumAlgorithm": name}) for name in ("SHA1", "SHA256", "SHA512")),
    ]:
        client.put_object(Bucket="bucket", Key="a/../é [1]+.bin", Body=body, **options)
        path, headers, stored = server.stored.pop()
        assert (path, stored, headers["content-length"]) == ("/bucket/a/../é [1]+.bin", data, str(len(data)))
        assert headers.get("content-encoding") == options.get("ContentEncoding")
        assert f"x-amz-checksum-{options.get('ChecksumAlgorithm', 'CRC32').lower()}" in headers
        for name in ("transfer-encoding", "x-amz-content-sha256", "x-amz-decoded-content-length", "x-amz-trailer"):
            assert name not in headers
    assert set(sent) == {b"STREAMING-UNSIGNED-PAYLOAD-TRAILER"}


@pytest.mark.parametrize(
    "damage",
    [lambda body: body.replace(b"hello", b"jello"), lambda body: body.partition(b"0\r\nx-amz")[0]],
    ids=["changed", "cut"],
)
def test_a_body_that_was_damaged_on_the_way(client, server, damage):
    def on_the_way(request, **_):
        request.body = io.BytesIO(damage(request.body.read()))

    client.meta.events.register("before-send", on_the_way)
    with pytest.raises(ClientError, match=r"\(401\)"):
        client.put_object(Bucket="bucket", Key="key", Body=b"hello")
    assert server.stored == []


@pytest.mark.parametrize("server", ["asgi"], indirect=True)  # Werkzeug closes every connection.
def test_an_upload_after_one_that_was_refused_unread(client, server):
    with pytest.raises(ClientError, match=r"\(413\)"):
        client.put_object(Bucket="bucket", Key="key", Body=Pipe(b"small"), ContentLength=1 << 30)
    client.upload_part(Bucket="bucket", Key="key", Body=b"part", PartNumber=1, UploadId="1")
    assert [body for _, _, body in server.stored] == [b"part"]
