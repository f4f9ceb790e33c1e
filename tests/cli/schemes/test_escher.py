import json
import subprocess
import sys

import pytest

ESCHER = "--key-id demo --scope eu/shop/escher_request --now 2024-03-05T10:20:30Z"
ORDER = "'https://api.example.com/orders?b=2&a=x+y' --body order.json"
SIGN = f"escher sign {ORDER} {ESCHER} -H 'Content-Type: application/json'"
SIGNATURE = "e239a1c594a0b386cc272c3268b6e288c3ab51f9df8fd0c107b5491ef8a4172c"


@pytest.fixture(autouse=True)
def _files_and_secret(_no_settings_from_outside, tmp_path, monkeypatch):
    (tmp_path / "order.json").write_bytes(b"{}")
    monkeypatch.setenv("TALLYSTICK_ESCHER_SECRET", "s3cret")


def test_sign_prints_headers_and_explains_beside_them(run):
    result = run(f"{SIGN} --explain")
    assert result.stdout.splitlines() == [
        "Host: api.example.com",
        "Content-Type: application/json",
        "X-Escher-Date: 20240305T102030Z",
        f"X-Escher-Auth: ESR-HMAC-SHA256 Credential=demo/20240305/eu/shop/escher_request, SignedHeaders=content-type;host;x-escher-date, Signature={SIGNATURE}",
    ]
    steps = json.loads(run(f"{SIGN} --explain --json").stdout)
    assert steps["canonical_request"].startswith("POST\n/orders\na=x%20y&b=2\n")
    assert (
        result.stderr
        == f"--- Canonical request\n{steps['canonical_request']}\n--- String to sign\n{steps['string_to_sign']}\n---\n"
    )
    assert run(SIGN).stderr == ""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "profile",
    [
        "--scope a/b --prefix EMS --auth-header X-Auth --date-header Date",
        "--region r --service s",
        "--region r --profile s3",
    ],
)
def test_verify_reads_what_sign_printed(run, tmp_path, profile, encoding):
    (tmp_path / "secret").write_text("other\n", encoding, newline="\r\n")
    common = f"{ORDER} --key-id demo --secret-file secret {profile}"
    printed = run(f"escher sign {common} -H 'X-Empty;' -H 'X-Note: é\tb'").stdout
    (tmp_path / "headers").write_text(printed, encoding, newline="\r\n")
    verify = f"escher verify {common} -H @headers --require-signed x-empty"
    assert run(verify).stdout.startswith("Verified: signed by demo at ")
    failed = run(f"{verify} -X PUT --explain", 1)
    assert failed.stdout == "FAILED: The signatures do not match\n"
    assert "\nPUT\n/orders\n" in failed.stderr


def test_a_link_expires(run):
    link = run(f"escher presign 'https://api.example.com/report?id=7' {ESCHER} --expires 600").stdout.strip()
    assert link.endswith("=0d33dcad7117ba6be67c8ba772a7010ce66fe5ad18956d1a4d37c084b92b1b42")
    assert json.loads(run(f"escher verify '{link}' {ESCHER} --json").stdout) == {
        "verified": True,
        "key_id": "demo",
        "signed_headers": ["host"],
        "presigned": True,
        "body_signed": True,
        "signed_at": "2024-03-05T10:20:30Z",
        "valid_until": "2024-03-05T10:35:30Z",
    }
    late = run(f"escher verify '{link}' {ESCHER} --now 2024-03-05T10:30:31Z --clock-skew 0 --json", 1)
    assert json.loads(late.stdout)["code"] == "out_of_time"


def test_a_session_token_and_sha512(run, monkeypatch):
    assert "ESR-HMAC-SHA512 " in run(f"{SIGN} --hash sha512").stdout
    monkeypatch.setenv("TALLYSTICK_ESCHER_SESSION_TOKEN", "t0ken")
    link = run("escher presign https://a.example/key --key-id demo --region r --service s3 -X PUT --json").stdout
    assert "&X-Amz-Security-Token=t0ken&" in json.loads(link)["url"]


def test_notes_on_what_a_client_would_send_differently(run):
    assert "browsers" in run(f"escher presign https://a.example:443/ {ESCHER}").stderr
    assert run(f"escher sign 'https://a.example/a b/c/..' {ESCHER}").stderr == "Send it to https://a.example/a%20b\n"
    assert run(f"escher sign https://a.example {ESCHER}").stderr == ""


def test_dots_in_an_s3_key_get_a_warning(run):
    for command in ("sign", "presign"):
        line = f"escher {command} --key-id demo --region r --profile s3 https://a.example/a/"
        assert "--path-as-is" in run(line + "../b").stderr
        assert run(line + "..b").stderr == ""


@pytest.mark.parametrize(("method", "flag"), [("PROPFIND", ""), ("PURGE", "--any-method")])
def test_other_methods_and_brackets(run, method, flag):
    request = f"'https://a.example/a[1]' {ESCHER} -X {method} {flag}"
    signed = run(f"escher sign {request}")
    assert signed.stderr == ""
    assert f"\n{method}\n/a[1]\n" in run(f"escher verify {request} -H @- --explain", stdin=signed.stdout).stderr


def test_a_link_with_an_unsigned_payload(run):
    common = "--key-id demo --region r --service s -X PUT"
    link = run(f"escher presign https://a.example/ {common} --unsigned-payload").stdout.strip()
    verify = f"escher verify '{link}' {common} --body order.json"
    assert "The body is not signed." in run(f"{verify} --unsigned-payload").stdout
    assert run(verify, 1).stdout == "FAILED: The signatures do not match\n"


def test_verify_checks_an_aws_chunked_body(run, tmp_path):
    common = "https://a.example/key --key-id demo --region r --profile s3 --unsigned-payload --body chunks"
    (tmp_path / "chunks").write_bytes(b"9\r\n123456789\r\n0\r\nx-amz-checksum-crc32:y/Q5Jg==\r\n\r\n")
    announced = "-H x-amz-content-sha256:STREAMING-UNSIGNED-PAYLOAD-TRAILER -H x-amz-trailer:x-amz-checksum-crc32"
    headers = run(f"escher sign {common} {announced}").stdout
    assert "The body is not signed." in run(f"escher verify {common} -H @-", stdin=headers).stdout
    (tmp_path / "chunks").write_bytes((tmp_path / "chunks").read_bytes().replace(b"123", b"321"))
    assert "does not match its x-amz-checksum-crc32" in run(f"escher verify {common} -H @-", 1, headers).stdout


def test_a_body_from_a_pipe():
    arguments = [
        "escher",
        "sign",
        "https://api.example.com/orders?b=2&a=x+y",
        *ESCHER.split(),
        "--body",
        "-",
        "-H",
        "Content-Type:application/json",
    ]
    assert SIGNATURE.encode() in subprocess.check_output([sys.executable, "-m", "tallystick", *arguments], input=b"{}")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "needs --scope"),
        ("--region r", "needs --service"),
        ("--scope a --region r", "--scope does not go with the aws profile"),
        ("--scope a -H t0ken", "--header: expected NAME: VALUE"),
        ("--scope a -H @order.json", "order.json: line 1: expected NAME: VALUE"),
        ("--scope a -H 'A: \x1b'", "cannot be printed"),
        ("--scope a --body absent", "absent: No such file"),
        ("--scope a --body - --secret-file -", "only one file"),
        ("--scope a --secret-file -", "standard input: expected one line"),
        ("--scope a --now 2024-03-05", "time zone"),
        ("--scope a --now soon", "expected a time"),
        ("--scope a -X PURGE", "method is invalid"),
        ("--region r --service s --any-method", "--any-method does not go with the aws profile"),
    ],
)
def test_bad_input(run, arguments, message):
    complaint = run(f"escher sign https://a.example --key-id demo {arguments}", 2, stdin="t0ken\nmore").stderr
    assert message in complaint
    assert "t0ken" not in complaint


def test_no_secret(run, monkeypatch):
    monkeypatch.delenv("TALLYSTICK_ESCHER_SECRET")
    assert "--secret-file" in run(SIGN, 2).stderr
