"""Made-up credentials, an app that reports what the middleware told it, and ways to call or serve an app."""

import hashlib
import io
import json
import socket
import threading
from contextlib import contextmanager
from datetime import UTC, datetime
from urllib.parse import parse_qs

import pytest
import uvicorn

from tallystick.schemes.escher import AuthenticationError, AwsProfile, Credentials, EscherProfile, S3Profile

NOW = datetime(2024, 3, 5, 10, 20, 30, tzinfo=UTC)
CREDENTIALS = Credentials("demo", "s3cret")
KEYS = {"demo": "s3cret"}
ESCHER = EscherProfile("eu/shop/escher_request")
AWS = AwsProfile("local", "shop")
S3 = S3Profile("local")
PROFILES = [ESCHER, AWS, S3]
each_profile = pytest.mark.parametrize("profile", PROFILES, ids=["escher", "aws", "s3"])


def refused(code, text=None, kind=AuthenticationError):
    return pytest.raises(kind, match=text, check=lambda error: error.code == code)


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def answer(result, method, query, body):
    """A redirect for ?to=URL&status=N, and otherwise a report."""
    asked = {name: values[0] for name, values in parse_qs(query, keep_blank_values=True).items()}
    if "to" in asked:
        return int(asked.get("status", 307)), [("location", asked["to"]), ("content-length", "0")], b""
    report = {"method": method, "query": query, "body": sha256(body)}
    if result:
        report |= {"key_id": result.key_id, "signed": result.signed_headers, "signature": result.signature}
    text = json.dumps(report).encode()
    return 200, [("content-type", "application/json"), ("content-length", str(len(text)))], text


async def asgi_app(scope, receive, send):
    body = (await receive())["body"]
    status, headers, text = answer(
        scope.get("tallystick.escher"), scope["method"], scope["query_string"].decode(), body
    )
    await send(
        {"type": "http.response.start", "status": status, "headers": [(n.encode(), v.encode()) for n, v in headers]}
    )
    await send({"type": "http.response.body", "body": text})


def wsgi_app(environ, start_response):
    body = environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
    status, headers, text = answer(
        environ.get("tallystick.escher"), environ["REQUEST_METHOD"], environ["QUERY_STRING"], body
    )
    start_response(f"{status} Status", headers)
    return [text]


def scope_of(request, kind="http"):
    path, _, query = request.target.partition("?")
    headers = [(name.lower().encode(), value.encode()) for name, value in request.headers]
    return {
        "type": kind,
        "method": request.method,
        "path": path,
        "raw_path": path.encode(),
        "query_string": query.encode(),
        "headers": headers,
    }


def environ_of(request):
    environ = {
        f"HTTP_{name.upper().replace('-', '_')}".replace("HTTP_CONTENT_LENGTH", "CONTENT_LENGTH").replace(
            "HTTP_CONTENT_TYPE", "CONTENT_TYPE"
        ): value
        for name, value in request.headers
    }
    return environ | {
        "REQUEST_METHOD": request.method,
        "RAW_URI": request.target,
        "QUERY_STRING": request.target.partition("?")[2],
        "wsgi.input": io.BytesIO(request.body),
        "wsgi.input_terminated": True,
    }


@contextmanager
def serving(server):
    with server:
        thread = threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True)
        thread.start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
        thread.join()


@contextmanager
def serving_asgi(app, **options):
    config = uvicorn.Config(app, log_config=None, lifespan="off", ws="none", access_log=False, **options)
    server = uvicorn.Server(config)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        server.should_exit = True
        thread.join()
