import base64
import hashlib
import io
import shutil
import subprocess

import pytest

from tallystick.schemes.digest_set import (
    DigestMismatch,
    DigestSetError,
    Match,
    NothingCompared,
    verify_path,
    verify_stream,
)
from tests.helpers.support import require

TWO, THREE = (hashlib.sha256(content).hexdigest() for content in (b"2", b"3"))


def output(command, folder, *names):
    require(shutil.which(command.split()[0]), command.split()[0])
    return subprocess.check_output([*command.split(), *names], cwd=folder)


@pytest.mark.parametrize(
    ("command", "algorithm"),
    [
        *((f"sha256sum {flag}", "sha256") for flag in ("", "--binary", "--tag", "--zero")),
        *(("sha224sum", "sha224"), ("sha384sum", "sha384"), ("sha512sum", "sha512")),
        *(("b2sum", "blake2b"), ("b2sum --tag", "blake2b"), ("shasum -a 512256 --tag", "sha512_256")),
        *(("openssl dgst -sha256", "sha256"), ("openssl dgst -sha3-256", "sha3_256"), ("openssl sha512 -r", "sha512")),
        *(("rhash --bsd --sha256", "sha256"), ("rhash --uppercase --sha256", "sha256")),
    ],
)
def test_lists_from_real_tools(tree, make_tree, command, algorithm):
    make_tree({"a (1) = é": b"4"})
    listing = output(command, tree, "a0", "a (1) = é", "a.txt")
    assert verify_path(tree / "a (1) = é", listing, strict=True) == Match((algorithm,), (), "a (1) = é")
    make_tree({"a (1) = é": b"3"})
    with pytest.raises(DigestMismatch, match=r"^line 2, 'a \(1\) = é': "):
        verify_path(tree / "a (1) = é", listing)


@pytest.mark.parametrize("command", ["sha256sum", "sha256sum --tag"])
@pytest.mark.parametrize("name", ["a\nb", "a\\nb", "a\rb", "\udcff", "*a"])
def test_awkward_names(make_tree, command, name):
    folder = make_tree({name: b"4"})
    assert verify_path(folder / name, output(command, folder, name)).subject == name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "line",
    [
        f"{THREE.upper()}  a0",
        f"{THREE} a0",
        f"{THREE}\ta0",
        f"sha256 (a0) = {THREE.upper()} ",
        f"SHA256 (a0) = {base64.b64encode(bytes.fromhex(THREE)).decode()}",
    ],
)
def test_lists_as_people_save_them(tree, line, encoding):
    listing = f"# Release 1\r\n\r\nWHIRLPOOL (a0) = 00\r\n{line}\r\n".encode(encoding)
    assert verify_path(tree / "a0", listing) == Match(("sha256",), (), "a0")


def test_any_line_will_do_for_a_file_that_is_not_listed(tree):
    assert verify_path(tree / "a0", f"{TWO}  x\n{THREE}  y\n").subject == "y"
    assert verify_path(tree / "a0", f"{TWO}  x\r{THREE}  y\r").subject == "y"
    assert verify_path(tree / "a0", THREE).subject == "line 1"
    assert verify_stream(io.BytesIO(b"3"), f"{TWO}  a0\n{THREE}  y\n").subject == "y"
    with pytest.raises(DigestMismatch, match=f"^none of 2 lines matches; line 1, 'x': sha256 is {THREE}, not {TWO}"):
        verify_path(tree / "a0", f"{TWO}  x\n{TWO}  y\n")


@pytest.mark.parametrize("own", ["a0", "./a0", "tree/a0", "/build/a0", "dist\\a0", "a0 "])
@pytest.mark.parametrize("other", ["y", "-"])
def test_a_line_under_the_files_own_name_must_match(tree, own, other):
    with pytest.raises(DigestMismatch, match=r"^line 2, "):
        verify_path(tree / "a0", f"{THREE}  {other}\n{TWO}  {own}\n")


def test_namesakes_are_told_apart_by_their_folders(tree, monkeypatch):
    assert verify_path(tree / "a0", f"{TWO}  linux/a0\n{THREE}  mac/a0\n").subject == "mac/a0"
    assert verify_path(tree / "a0", f"{TWO}  a0\n{THREE}  tree/a0\n").subject == "tree/a0"
    for listing in (f"{TWO}  tree/a0\n{THREE}  mac/a0\n", f"{TWO}  a0\n{THREE}  a0\n"):
        with pytest.raises(DigestMismatch, match=r"^line 1, "):
            verify_path(tree / "a0", listing)
    monkeypatch.chdir(tree)
    assert verify_path("a0", f"{THREE}  a0\n{TWO}  tree/a0\n").subject == "a0"


def test_other_algorithms_count_when_named(tree):
    listing = output("md5sum", tree, "a0")
    with pytest.raises(NothingCompared, match="not accepted: md5"):
        verify_path(tree / "a0", listing + f"{THREE}  y\n".encode())
    assert verify_path(tree / "a0", listing, accept="md5").agreed == ("md5",)
    assert verify_path(tree / "a0", output("openssl sha3-256 -r", tree, "a0"), accept="sha3_256").subject == "a0"


def test_only_the_text_of_a_signed_list_is_read(tree):
    armour = "-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA256\n\n{}\n-----BEGIN PGP SIGNATURE-----\n\niQ\n-----END PGP SIGNATURE-----\n"
    assert verify_path(tree / "a0", armour.format(f"SHA256 (a0) = {THREE}")).unchecked_signature
    with pytest.raises(DigestMismatch):
        verify_path(tree / "a0", armour.format(f"{TWO}  x") + f"{THREE}  a0\n")


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (f"{TWO[:-1]}  a0", "line 2: no algorithm has a digest of 63 hex digits"),
        (f"SHA256 (a0) = {TWO[:-4]}", "line 2: the value of sha256 must have 64 digits"),
        ("<html>", "line 2: expected JSON"),
    ],
)
def test_a_malformed_line_is_not_skipped(tree, line, reason):
    with pytest.raises(DigestSetError, match=reason):
        verify_path(tree / "a0", f"{THREE}  y\n{line}\n")
