import json
from hashlib import sha256
from pathlib import Path

import pytest

from tallystick.schemes.item_hash import hash_item

ITEM = '{"foo": "abc",\r\n "bar": "xyz"}'
HASH = "2b90b5d4a714f5fd5f7c670067f090f972dd7be8a472965c90572699249672aa"


def marker(text):
    return "**REDACTED**" + sha256(b"u" + text.encode()).hexdigest()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_hash_and_redact(run, encoding):
    Path("item.json").write_bytes(ITEM.encode(encoding))
    assert run("item hash item.json").stdout == HASH + "\n"
    result = run("item redact item.json --attribute foo --attribute bar")
    assert json.loads(result.stdout) == {"foo": marker("abc"), "bar": marker("xyz")}
    assert "not salted" in result.stderr
    assert json.loads(run("item hash - --json", stdin=result.stdout).stdout) == {"hash": HASH}


def test_check(run):
    assert run(f"item hash - --check 1220{HASH.upper()}", stdin=ITEM).stdout == "Verified: the hash matches.\n"
    assert run(f"item hash - --check {'0' * 64}", 1, ITEM).stdout == f"FAILED: the hash is {HASH}\n"
    assert json.loads(run(f"item hash - --check {'0' * 64} --json", 1, ITEM).stdout) == {
        "hash": HASH,
        "verified": False,
    }


def test_another_algorithm(run):
    expected = hash_item(json.loads(ITEM), algorithm="sha512")
    assert run("item hash - --algorithm sha512", stdin=ITEM).stdout == expected + "\n"
    redacted = run("item redact - --attribute foo --algorithm sha512", stdin=ITEM).stdout
    assert run(f"item hash - --check 1340{expected} --algorithm sha512", stdin=redacted).stdout.startswith("Verified")
    assert "exactly 64" in run("item hash -", 2, redacted).stderr


def test_redacting_members(run):
    result = run("item redact - --attribute a --member x --member z", stdin='{"a": ["x", "y", "z"]}')
    assert json.loads(result.stdout) == {"a": [marker("x"), "y", marker("z")]}


def test_objecthash_redacts_by_path_in_every_mode(run):
    text, hashes = '{"a": [1, 1.0, 1e-7, {"b": "e\\u0301", "c": 2}], "d": "x"}', set()
    for mode in ("--objecthash", "--objecthash --integers", "--objecthash --nfc"):
        expected = run(f"item hash - {mode}", stdin=text).stdout
        redacted = run(f"item redact - {mode} --path /a/3 --path /a/3/b", stdin=text).stdout
        redacted = run(f"item redact - {mode} --path /d --path /d --with-key", stdin=redacted).stdout
        assert json.loads(redacted)[marker("d")] == marker("x")
        assert '"c"' not in redacted
        assert run(f"item hash - {mode}", stdin=redacted).stdout == expected
        hashes.add(expected)
    assert len(hashes) == 3


@pytest.mark.parametrize(
    ("line", "stdin", "message"),
    [
        ("hash -", '{"a": 1}', "standard input: attribute 'a': a value must be text"),
        ("hash -", '{"a": "x", "a": "y"}', "given twice"),
        ("hash -", '{"a": "**REDACTED**"}', "malformed marker"),
        ("hash - --no-markers", json.dumps({"a": marker("x")}), "new data"),
        ("hash - --no-markers --objecthash", json.dumps([marker("x")]), "new data"),
        ("hash - --strict-names", '{"A": "x"}', "lower-case"),
        ("hash - --check abc", ITEM, "64 hex digits"),
        (f"hash - --check {HASH} --algorithm sha512", ITEM, "128 hex digits"),
        ("hash - --algorithm md5", ITEM, "is not one of"),
        ("hash - --algorithm sha512 --objecthash", ITEM, "--algorithm does not go with"),
        ("redact - --algorithm sha512 --objecthash --path /foo", ITEM, "--algorithm does not go with"),
        ("hash - --nfc", ITEM, "--nfc needs --objecthash"),
        ("hash absent.json", "", "absent.json: No such file"),
        ("redact -", ITEM, "with --attribute"),
        ("redact - --attribute baz", ITEM, "no value to redact"),
        ("redact - --attribute foo --attribute bar --member x", ITEM, "single --attribute"),
        ("redact - --path /foo", ITEM, "--path needs --objecthash"),
        ("redact - --objecthash --attribute foo", ITEM, "does not go with"),
        ("redact - --objecthash --path ''", ITEM, "--path is empty"),
    ],
)
def test_refusals(run, line, stdin, message):
    result = run(f"item {line}", 2, stdin)
    assert (result.stdout, message in result.stderr) == ("", True)
