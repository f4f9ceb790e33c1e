"""Signing and checking one API call. Each side builds its own request object and reads the clock."""

import json
from datetime import UTC, datetime

from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials as BotoCredentials
from escherauth.escherauth import Escher

from benchmarks.harness import compare
from tallystick.schemes.escher import AwsProfile, Credentials, EscherProfile, Request, authenticate, sign

KEY_ID, SECRET, SCOPE = "benchmark", "a-made-up-secret-of-the-usual-length-0040", "eu/shop/escher_request"
HOST, TARGET = "api.example.com", "/v1/logs/default/events?proof=true&group=acme&source=billing%20api"
HEADERS = [("Host", HOST), ("Content-Type", "application/json"), ("Idempotency-Key", "6f1c0b0e-8d53-4f0a")]
NAMES = ["content-type", "idempotency-key"]
TEXT = json.dumps({"action": "invoice.void", "actor": {"id": "u-40"}, "fields": {f"f{n}": "x" * 20 for n in range(12)}})
BODY = TEXT.encode()


def run():
    credentials, escher, aws = Credentials(KEY_ID, SECRET), EscherProfile(SCOPE), AwsProfile("eu-west-1", "shop")
    peer = Escher(KEY_ID, SECRET, SCOPE)
    boto = SigV4Auth(BotoCredentials(KEY_ID, SECRET), "shop", "eu-west-1")
    url, header_dict = f"https://{HOST}{TARGET}", dict(HEADERS)

    def our_escher(credentials=credentials, now=None):
        return sign(Request("POST", TARGET, HEADERS, BODY), credentials, escher, sign_headers=NAMES, now=now)

    def their_escher():
        return peer.sign_request({"method": "POST", "url": TARGET, "headers": list(HEADERS), "body": TEXT}, NAMES)

    def our_aws(now=None):
        return sign(Request.from_url("POST", url, header_dict, BODY), credentials, aws, now=now)

    def their_aws():
        request = AWSRequest("POST", url, header_dict, BODY)
        boto.add_auth(request)
        return request

    theirs = their_escher()
    for headers, ours in ((dict(theirs["headers"]), our_escher), (their_aws().headers, our_aws)):
        stamp = headers.get("X-Escher-Date") or headers["X-Amz-Date"]
        added = ours(now=datetime.strptime(stamp, "%Y%m%dT%H%M%SZ").replace(tzinfo=UTC)).headers
        assert added == {name: headers[name] for name in added}

    signed, keys = our_escher().request, {KEY_ID: SECRET}
    assert authenticate(signed, keys, escher).key_id == peer.authenticate(theirs, keys) == KEY_ID

    compare("Escher: sign a request", our_escher, "escherauth", their_escher, target=3)
    compare(
        "Escher: sign with new credentials", lambda: our_escher(Credentials(KEY_ID, SECRET)), "escherauth", their_escher
    )
    compare("SigV4: sign a request", our_aws, "botocore", their_aws, target=3)
    compare(
        "Escher: authenticate",
        lambda: authenticate(signed, keys, escher),
        "escherauth",
        lambda: peer.authenticate(theirs, keys),
    )
