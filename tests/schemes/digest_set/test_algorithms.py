import hashlib
import io
import os
import random
import shutil
import subprocess
import sys
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tallystick.schemes.digest_set import (
    ALGORITHMS,
    AlgorithmUnavailable,
    DigestSetError,
    digest_bytes,
    digest_path,
    digest_stream,
    validate,
    verify_stream,
)
from tests.helpers.support import require

STANDARD = ALGORITHMS[: ALGORITHMS.index("dirHash")]
OPENSSL_FLAGS = {
    "shake128": ["-shake128", "-xoflen", "32"],
    "shake256": ["-shake256", "-xoflen", "64"],
    "blake2b": ["-blake2b512"],
    "blake2s": ["-blake2s256"],
}


class Pipe:
    """A stream that can be read only once, in pieces of the given sizes."""

    def __init__(self, data, sizes=()):
        self.data, self.sizes = io.BytesIO(data), iter(sizes)

    def read(self, size):
        return self.data.read(next(self.sizes, size))


def by_program(name, data):
    flags = OPENSSL_FLAGS.get(name, ["-" + name.replace("_", "-")])
    command = ["rhash", "--gost12-256", "-"] if name == "gost" else ["openssl", "dgst", *flags, "-r"]
    require(shutil.which(command[0]), command[0])
    return subprocess.check_output(command, input=data).split()[0].decode()


def test_all_19_agree_with_other_programs_in_one_pass():
    data = random.Random(1).randbytes(1000)
    digests = digest_stream(Pipe(data, [100, 28, 1, 63, 64, 129]), STANDARD)
    assert len(digests) == 19
    assert digests == {name: by_program(name, data) for name in STANDARD} == validate(digests)


@pytest.mark.parametrize(
    ("name", "data", "value"),
    [
        ("sha256", b"", "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"),
        ("sm3", b"abc", "66c7f0f462eeedd9d1f2d46bdc10e4e24167c4875cf2f7a2297da02b8f4ba8e0"),
        ("sm3", b"abcd" * 16, "debe9ff92275b8a138604889c18e5a4d6fdb70e5387e5765293dcba39c0c5732"),
        ("gost", b"0123456789" * 6 + b"012", "9d151eefd8590b89daa6ba6cb74af9275dd051026bb149a452fd84e5e57b5500"),
        ("gitBlob", b"Hello", "5ab2f8a4323abafb10abb68657d9d39f1a775057"),
    ],
)
def test_published_values(name, data, value):
    assert digest_bytes(data, name) == {name: value}


@pytest.mark.parametrize("sizes", [[], [64], [100, 28], [64, 64], [1] * 128, [63, 1, 5], [65, 63, 64]])
@pytest.mark.parametrize("byte", [b"a", b"\xff"])
def test_gost_in_uneven_chunks(sizes, byte):
    data = byte * sum(sizes)
    assert digest_stream(Pipe(data, sizes), "gost") == {"gost": by_program("gost", data)}


@settings(max_examples=30)
@given(st.lists(st.binary(min_size=1, max_size=130), max_size=4))
def test_chunking_changes_no_digest(chunks):
    data, names = b"".join(chunks), [*STANDARD, "gitBlob"]
    assert digest_stream(Pipe(data, map(len, chunks)), names) == digest_bytes(data, names)


def test_a_stream_is_read_from_where_it_stands_and_left_open():
    stream = io.BytesIO(b"skipHello")
    stream.seek(4)
    assert digest_stream(stream, ["gitBlob"]) == {"gitBlob": "5ab2f8a4323abafb10abb68657d9d39f1a775057"}
    assert not stream.closed


def test_a_large_file_takes_constant_memory(make_tree):
    folder = make_tree({"large": b""})
    os.truncate(folder / "large", 32 << 20)
    archive = shutil.make_archive(folder, "tar", folder)
    tracemalloc.start()
    try:
        digests = digest_path(folder / "large", ["sha256", "gitBlob"])
        assert digest_path(folder) == digest_path(archive, "dirHash")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert digests["sha256"] == hashlib.sha256(bytes(32 << 20)).hexdigest()
    assert peak < 4 << 20


def test_gost_without_its_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "gostcrypto.gosthash", None)
    with pytest.raises(AlgorithmUnavailable, match=r"pip install .\.\[gost\]"):
        digest_bytes(b"", "gost")


def test_an_openssl_that_lacks_algorithms(monkeypatch):
    expected = digest_bytes(b"abc", ["sm3", "sha256"])
    real = hashlib.new
    monkeypatch.setattr(hashlib, "new", lambda name: real("absent" if name in ("sm3", "ripemd160") else name))
    assert digest_bytes(b"abc", "ripemd160") == {"ripemd160": "8eb208f7e05d987a9b044a8e98c6b087f15a0bfc"}
    assert verify_stream(io.BytesIO(b"abc"), expected).agreed == ("sha256",)
    for options in ({"strict": True}, {"accept": ["sm3"]}):
        with pytest.raises(AlgorithmUnavailable, match="does not offer sm3"):
            verify_stream(io.BytesIO(b"abc"), expected, **options)


@pytest.mark.parametrize(
    ("algorithms", "reason"),
    [
        ([], "no algorithm"),
        (["SHA-256"], "cannot compute 'SHA-256'; the algorithms are sha256, "),
        (["gitBlob:sha256", "gitBlob"], "only one of"),
        (["gitTree"], "needs a folder"),
        (["dirHash"], "needs a folder, a whole zip"),
    ],
)
def test_algorithms_that_are_refused(algorithms, reason):
    with pytest.raises(DigestSetError, match=reason):
        digest_bytes(b"text", algorithms)


def test_text_is_refused():
    with pytest.raises(DigestSetError, match="must be bytes"):
        digest_bytes("text")
    for name in ("sha256", "gitBlob"):
        with pytest.raises(DigestSetError, match="must be binary"):
            digest_stream(io.StringIO("text"), name)


def test_a_pause_in_a_nonblocking_stream_is_not_its_end():
    reading, writing = os.pipe()
    os.set_blocking(reading, False)
    with os.fdopen(reading, "rb") as source, os.fdopen(writing, "wb"), pytest.raises(DigestSetError, match="blocking"):
        digest_stream(source)


def test_a_blob_that_changes_size_is_refused():
    class Shrinking(io.BytesIO):
        def read(self, size):
            return super().read(size)[1:]

    with pytest.raises(DigestSetError, match="changed size"):
        digest_stream(Shrinking(b"abc"), "gitBlob")
