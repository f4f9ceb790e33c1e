"""Made-up credentials, and an app that reports what the middleware told it."""

import hashlib
import json
from datetime import UTC, datetime
from urllib.parse import parse_qs

import pytest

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
