import json
from pathlib import Path

import pytest
import signedjson.key
import signedjson.sign

SECRET = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8"
PUBLIC = "ed25519 1 A6EHv/POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg"
VERIFY = f"json verify - --name example.org --key '{PUBLIC}'"


@pytest.fixture
def signed(run):
    Path("private.key").write_text(f"ed25519 1 {SECRET}\n")
    return run(
        "json sign - --key private.key --name example.org", stdin='{"b": "Zoë\\u2028", "a": 1, "unsigned": 5}'
    ).stdout


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_canonical_prints_the_exact_bytes_however_the_file_was_saved(run, encoding):
    Path("a.json").write_bytes('{\r\n "b": "é\\u2028\\u007f",\r\n "a": 1e3\r\n}\r\n'.encode(encoding))
    assert run("json canonical a.json").stdout_bytes == '{"a":1000,"b":"é\u2028\x7f"}'.encode()


@pytest.mark.parametrize(
    ("flags", "stdin", "message"),
    [
        ("", '{"a": [1.5]}', "standard input: at $.a[0]: '1.5' is not an integer"),
        ("--strict", "1e3", "exponent"),
        ("", " \n", "it is empty"),
        ("", b'"\xe9"', "save the file as UTF-8"),
        ("", "{}".encode("utf-16-le"), "without a byte-order mark"),
    ],
)
def test_canonical_refusals(run, flags, stdin, message):
    result = run(f"json canonical - {flags}", 2, stdin)
    assert (result.stdout, message in result.stderr) == ("", True)


def test_keygen_prints_a_key_file(run):
    result = run("json keygen --key-version v1")
    [key] = signedjson.key.read_signing_keys(result.stdout.splitlines())
    public = f"ed25519 v1 {signedjson.key.encode_verify_key_base64(key.verify_key)}\n"
    assert run("json public-key -", stdin=result.stdout).stdout == public
    assert result.stderr == f"Its public key is: {public}"
    assert "1 to 512 characters" in run("json keygen --key-version ''", 2).stderr


def test_a_cross_signing_key_as_matrix_writes_it(run):
    public = PUBLIC.split()[2]
    Path("master.key").write_text(f"ed25519:{public} {SECRET}\n")
    signed = run("json sign - --key master.key --name @a:example.org", stdin='{"a": 1}').stdout
    theirs = signedjson.key.decode_verify_key_base64("ed25519", public, public)
    signedjson.sign.verify_signed_json(json.loads(signed), "@a:example.org", theirs)
    verified = run(f"json verify - --name @a:example.org --key 'ed25519:{public} {public}'", stdin=signed)
    assert verified.stdout == f"Verified: signed by @a:example.org with ed25519:{public}.\n"
    assert SECRET not in run(f"json sign 'ed25519:1 {SECRET}' --key master.key --name a", 2).stderr


def test_keygen_writes_a_private_file_and_overwrites_none(run):
    public = run("json keygen -o new.key").stdout
    assert Path("new.key").stat().st_mode & 0o777 == 0o600
    assert "never overwritten" in run("json keygen -o new.key", 2).stderr
    assert run("json public-key new.key").stdout == public


def test_sign_and_verify(run, signed):
    signedjson.sign.verify_signed_json(
        json.loads(signed), "example.org", signedjson.key.decode_verify_key_base64(*PUBLIC.split())
    )
    result = run(VERIFY, stdin=signed)
    assert result.stdout == "Verified: signed by example.org with ed25519:1.\n"
    assert result.stderr == "No signature covers the member 'unsigned'.\n"
    assert json.loads(run(f"{VERIFY} --json", stdin=signed).stdout) == {
        "verified": True,
        "entity": "example.org",
        "key_ids": ["ed25519:1"],
        "content": {"a": 1, "b": "Zoë\u2028"},
    }


def test_failed_verifications(run, signed):
    changed = signed.replace('"a":1', '"a":2')
    assert run(VERIFY, 1, changed).stdout == "FAILED: the signature by ed25519:1 does not match the content\n"
    assert json.loads(run(f"{VERIFY} --json", 1, "{}").stdout) == {
        "verified": False,
        "reason": "there is no signature from 'example.org'",
    }
    assert "trusted key" in run(VERIFY.replace(" 1 ", " 2 "), 1, signed).stdout
    assert "does not match" in run(f"{VERIFY} --unsigned meta", 1, signed).stdout


def test_several_keys_in_files_saved_by_windows(run):
    Path("private.key").write_text(f"ed25519 1 {SECRET}\r\n\r\n{run('json keygen --key-version 2').stdout}", "utf-16")
    Path("public.key").write_text(run("json public-key private.key").stdout, "utf-8-sig")
    signed = run("json sign - --key private.key --name e --unsigned meta", stdin='{"meta": 1}').stdout
    result = run(
        f"json verify - --name e --key public.key --key '{PUBLIC}' --unsigned meta",
        stdin=signed.replace('"meta":1', '"meta":2'),
    )
    assert result.stdout == "Verified: signed by e with ed25519:1, ed25519:2.\n"


def test_what_cannot_be_checked_is_not_a_failure(run, signed):
    assert "given twice" in run(VERIFY, 2, signed.replace('"a":1', '"a":2,"a":1')).stderr
    assert "fraction" in run(f"{VERIFY} --strict", 2, signed.replace('"a":1', '"a":1.0')).stderr
    assert "only a JSON object" in run(VERIFY, 2, "[]").stderr
    assert "is the private key" in run("json verify - --name example.org --key private.key", 2, signed).stderr
    assert "standard input" in run("json sign - --key - --name e", 2).stderr
    assert "--name is empty" in run("json sign - --key private.key --name ''", 2).stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"sign - --name e --key 'ed25519 1 {SECRET}'", "does not exist"),
        (f"verify - --name e --key {SECRET}", "neither a file nor a public key"),
        ("sign - --name e --key bad.key", "bad.key: line 1"),
    ],
)
def test_a_misplaced_secret_is_not_shown(run, line, message):
    Path("bad.key").write_text(SECRET)
    output = run(f"json {line}", 2, "{}").output
    assert message in output
    assert SECRET not in output


@pytest.mark.parametrize(
    "line",
    [
        f"sign - --name a --key ed25519 1 {SECRET}",
        f"verify - --name a --key ed25519 1 {SECRET}",
        f"public-key ed25519 1 {SECRET}",
        f"sign 'ed25519 1 {SECRET}' --name a --key private.key",
    ],
)
def test_a_private_key_among_the_arguments_is_not_repeated(run, signed, line):
    assert SECRET not in run(f"json {line}", 2).output
