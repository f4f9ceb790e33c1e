"""The conformance suites of Escher and of AWS."""

import json
import re
from datetime import datetime
from email.utils import parsedate_to_datetime

import pytest

from tallystick.errors import TallystickError
from tallystick.schemes.escher import AwsProfile, Credentials, EscherProfile, Request, authenticate, presign, sign

SETTINGS = {
    "vendorKey": "vendor",
    "algoPrefix": "prefix",
    "hashAlgo": "hash",
    "authHeaderName": "auth_header",
    "dateHeaderName": "date_header",
    "clockSkew": "clock_skew",
}


def lowered(headers):
    return [(name.lower(), value) for name, value in headers]


def run_escher_case(operation, case):
    config, given, expected = case["config"], case["request"], case["expected"]
    profile = EscherProfile(
        config["credentialScope"], **{ours: config[theirs] for theirs, ours in SETTINGS.items() if theirs in config}
    )
    now = (parsedate_to_datetime if "," in config["date"] else datetime.fromisoformat)(config["date"])
    request = Request(given["method"], given["url"], given.get("headers", ()), given.get("body"))
    if operation == "authenticate":
        required = case.get("mandatorySignedHeaders", ())
        result = authenticate(request, dict(case["keyDb"]), profile, require_signed=required, now=now)
        assert result.key_id == expected["apiKey"]
        return
    credentials = Credentials(config.get("accessKeyId"), config.get("apiSecret"))
    if operation == "presignurl":
        assert presign(given["url"], credentials, profile, expires=given["expires"], now=now).url == expected["url"]
        return
    signed = sign(request, credentials, profile, sign_headers=case["headersToSign"], now=now)
    assert signed.canonical_request == expected["canonicalizedRequest"]
    assert signed.string_to_sign == expected["stringToSign"]
    assert signed.headers[profile.auth_header] == expected["authHeader"]
    assert signed.request.target == expected["request"]["url"]
    assert lowered(signed.request.headers) == lowered(expected["request"]["headers"])
    assert authenticate(
        Request(*map(expected["request"].get, ("method", "url", "headers", "body"))),
        {credentials.key_id: credentials.secret},
        profile,
        now=now,
    )


def test_eschers_suite(shared, subtests):
    paths = [path for path in sorted(shared.glob("vectors/escher/*/*.json")) if path.parent.name != "conflict"]
    assert len(paths) == 80
    for path in paths:
        with subtests.test(path.name):
            case, operation = json.loads(path.read_bytes()), path.name.partition("-")[0]
            if "error" in case["expected"]:
                with pytest.raises(TallystickError, match=f"^{re.escape(case['expected']['error'])}$"):
                    run_escher_case(operation, case)
            else:
                run_escher_case(operation, case)


def read_request(path):
    head, _, body = path.read_text(encoding="utf-8").partition("\n\n")
    first, *lines = re.sub(r"\n +", " ", head).splitlines()
    method, target = first.rpartition(" ")[0].split(" ", 1)
    return Request(method, target, [tuple(line.split(":", 1)) for line in lines], body)


@pytest.mark.parametrize("form", ["header", "query"])
def test_the_aws_suite(shared, subtests, form):
    folders = sorted(shared.glob("vectors/aws-sigv4/v4/*"))
    assert len(folders) == 38
    for folder in folders:
        with subtests.test(folder.name):
            context = json.loads((folder / "context.json").read_bytes())
            credentials = Credentials(*map(context["credentials"].get, ("access_key_id", "secret_access_key", "token")))
            profile = AwsProfile(
                context["region"],
                context["service"],
                tidy_path=context["normalize"],
                payload_header=context["sign_body"],
                sign_session_token=not context.get("omit_session_token"),
            )
            now, request = datetime.fromisoformat(context["timestamp"]), read_request(folder / "request.txt")
            if form == "header":
                ours = sign(request, credentials, profile, now=now)
            else:
                ours = presign(request, credentials, profile, expires=context["expiration_in_seconds"], now=now)
            for name in ("canonical_request", "string_to_sign", "signature"):
                assert getattr(ours, name) == (folder / f"{form}-{name.replace('_', '-')}.txt").read_text(
                    encoding="utf-8"
                )
            theirs = read_request(folder / f"{form}-signed-request.txt")
            result = authenticate(theirs, {credentials.key_id: credentials.secret}, profile, now=now)
            assert (result.signature, result.session_token) == (ours.signature, credentials.session_token)
