"""Both ways over loopback with escherauth, npm's escher-auth, botocore and curl."""

import json
import shutil
import subprocess
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest
import requests
from botocore import auth as boto
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials as BotoCredentials
from escherauth.escherauth import Escher, EscherException, EscherRequestsAuth

from tallystick.schemes.escher import Credentials, presign
from tallystick.schemes.escher.requests import EscherAuth
from tests.helpers.support import require
from tests.schemes.escher.support import AWS, CREDENTIALS, ESCHER, KEYS, S3, sha256

TARGETS = ["/", "/a%20b/%C3%A9+:@?z=1&a=x+y&a=%2B%C3%A9&flag", "/a/?q=!*()/,;&id=1&id-type=2"]
TEXT = "é❤ {}"
each_hash = pytest.mark.parametrize("algorithm", ["SHA256", "SHA512"])


@each_hash
def test_escherauth_signs_for_us(url, algorithm):
    settings = ("demo", "s3cret", ESCHER.scope, {"hash_algo": algorithm})
    for target in TARGETS:
        assert requests.post(url + target, TEXT.encode(), auth=EscherRequestsAuth(*settings)).json()["key_id"] == "demo"
        assert requests.get(Escher(*settings).presign_url(url + target, 60)).json()["key_id"] == "demo"


@each_hash
def test_we_sign_for_escherauth(recorder, algorithm):
    profile, peer = replace(ESCHER, hash=algorithm), Escher("", "", ESCHER.scope, {"hash_algo": algorithm})
    for target in TARGETS:
        requests.post(recorder.url + target, TEXT, headers={"X-Note": "a  b  c"}, auth=EscherAuth(CREDENTIALS, profile))
        requests.get(presign(recorder.url + target, CREDENTIALS, profile).url)
    assert len(recorder.seen) == 6
    for seen in recorder.seen:
        request = {"method": seen.method, "url": seen.target, "headers": seen.headers, "body": seen.body.decode()}
        assert peer.authenticate(request, KEYS) == "demo"
        with pytest.raises(EscherException, match="do not match"):
            peer.authenticate(request, {"demo": "wrong"})


def node(algorithm, *arguments):
    module = Path(__file__).parents[3] / ".venv/node/node_modules/escher-auth"
    require(shutil.which("node") and module.is_dir(), "node with the npm package escher-auth")
    config = {"accessKeyId": "demo", "apiSecret": "s3cret", "credentialScope": ESCHER.scope, "hashAlgo": algorithm}
    return ["node", Path(__file__).with_name("peer.js"), module, json.dumps(config), *arguments]


@each_hash
def test_npm_signs_for_us(asgi_url, wsgi_url, algorithm):
    calls = [(base, target, TEXT) for base in (asgi_url, wsgi_url) for target in TARGETS]
    assert (
        subprocess.check_output(node(algorithm, "send", json.dumps(calls)), text=True, timeout=30).split()
        == ["200"] * 12
    )


@each_hash
def test_we_sign_for_npm(algorithm):
    profile = replace(ESCHER, hash=algorithm)
    with subprocess.Popen(node(algorithm, "serve"), stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        base = f"http://127.0.0.1:{int(server.stdout.readline())}"
        for target in TARGETS:
            assert (
                requests.post(
                    base + target, b"\xff\0", headers={"X-Note": "a  b  c"}, auth=EscherAuth(CREDENTIALS, profile)
                ).text
                == "demo"
            )
            assert requests.get(presign(base + target, CREDENTIALS, profile).url).text == "demo"
        assert (
            requests.get(base, auth=EscherAuth(Credentials("demo", "wrong"), profile)).text
            == "The signatures do not match"
        )


# No name is repeated, since botocore's presigner would drop all but the first.
AWS_TARGETS = ["/", "/a%20b/%C3%A9%2B%3A?z=1&a=x%20y&b=%2B%21%2A&flag&id=1&id-type=2"]
each_aws = pytest.mark.parametrize(
    ("profile", "header_signer", "query_signer", "targets"),
    [
        (AWS, boto.SigV4Auth, boto.SigV4QueryAuth, AWS_TARGETS),
        (S3, boto.S3SigV4Auth, boto.S3SigV4QueryAuth, [*AWS_TARGETS, "/a//b"]),
    ],
    ids=["aws", "s3"],
)
each_token = pytest.mark.parametrize("token", [None, "t0ken/+="])


@each_aws
@each_token
def test_botocore_signs_for_us(url, profile, header_signer, query_signer, targets, token):
    for target in targets:
        for signer, body in ((header_signer, b"\xff\0"), (query_signer, b"")):
            request = AWSRequest("PUT", url + target, {"X-Amz-Meta-Note": 'a  "b  c"'}, body)
            signer(BotoCredentials("demo", "s3cret", token), profile.service, "local").add_auth(request)
            response = requests.put(request.url, body, headers=dict(request.headers))
            assert response.json().get("body") == sha256(body), response.text


@each_aws
@each_token
def test_botocore_computes_what_we_send(recorder, monkeypatch, profile, header_signer, query_signer, targets, token):
    def signed_by_botocore(signer, stamp, request):
        monkeypatch.setattr(boto, "get_current_datetime", lambda: datetime.fromisoformat(stamp))
        signer(BotoCredentials("demo", "s3cret", token), profile.service, "local").add_auth(request)
        return request

    credentials = Credentials("demo", "s3cret", token)
    for target in [*targets, "/a b:é?q=a+b!"]:
        requests.put(recorder.url + target, b"\xff\0", auth=EscherAuth(credentials, profile))
        seen = recorder.seen[-1]
        headers = dict(seen.headers)
        covered = {name: value for name, value in headers.items() if name != "Accept-Encoding"}
        theirs = signed_by_botocore(
            header_signer, headers["X-Amz-Date"], AWSRequest("PUT", recorder.url + seen.target, covered, seen.body)
        )
        assert theirs.headers["Authorization"] == headers["Authorization"]

        ours = parse_qs(urlsplit(presign(recorder.url + target, credentials, profile).url).query)
        theirs = signed_by_botocore(query_signer, ours["X-Amz-Date"][0], AWSRequest("GET", recorder.url + seen.target))
        assert parse_qs(urlsplit(theirs.url).query) == ours


def test_botocore_with_a_query_that_it_does_not_encode(asgi_url):
    for service, status in (("lenient", 200), ("shop", 401)):
        request = AWSRequest("GET", f"{asgi_url}/?z=a+b&q=action:x")
        boto.SigV4Auth(BotoCredentials("demo", "s3cret"), service, "local").add_auth(request)
        assert requests.get(request.url, headers=dict(request.headers)).status_code == status


def curl(*arguments):
    require(shutil.which("curl"), "curl")
    return json.loads(subprocess.check_output(["curl", "-q", "-sS", *arguments], timeout=30))


@pytest.mark.parametrize(
    ("service", "target"), [("shop", "/orders?a=1&b=x%20y"), ("lenient", "/a%20b:c?z=1&q=action:x+y&flag")]
)
def test_curl_signs_for_us(url, service, target):
    arguments = ["--aws-sigv4", f"aws:amz:local:{service}", url + target]
    assert curl("--user", "demo:s3cret", *arguments)["key_id"] == "demo"
    assert curl("--user", "demo:s3cret", "--json", TEXT, *arguments)["body"] == sha256(TEXT.encode())
    assert curl("--user", "demo:wrong", *arguments)["code"] == "mismatch"


@pytest.mark.parametrize("profile", [ESCHER, S3])
def test_curl_fetches_our_links(asgi_url, profile):
    assert curl(presign(f"{asgi_url}/é b?q=a b", CREDENTIALS, profile).url)["key_id"] == "demo"


def test_botocore_signs_a_date_header_in_place_of_its_own(url):
    request = AWSRequest("GET", f"{url}/", {"Date": "to be replaced"})
    boto.SigV4Auth(BotoCredentials("demo", "s3cret"), "shop", "local").add_auth(request)
    assert requests.get(request.url, headers=dict(request.headers)).json().get("signed") == ["date", "host"]
    unsigned = dict(request.headers) | {"Authorization": request.headers["Authorization"].replace("date;", "")}
    assert requests.get(request.url, headers=unsigned).json()["detail"] == "The date header is not signed"


@each_aws
def test_a_link_that_names_its_body_takes_no_other(url, profile, header_signer, query_signer, targets):
    headers = {"X-Amz-Content-SHA256": sha256(b"meant")}
    theirs = AWSRequest("PUT", f"{url}/key", headers)
    query_signer(BotoCredentials("demo", "s3cret"), profile.service, "local").add_auth(theirs)
    for link in (presign(f"{url}/key", CREDENTIALS, profile, method="PUT", headers=headers).url, theirs.url):
        assert requests.put(link, b"other", headers=headers).json().get("code") == "body_mismatch"
        assert requests.put(link, b"meant", headers=headers).json().get("key_id") == "demo"
