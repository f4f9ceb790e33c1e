import gzip
import hashlib
import io
import random
import shutil
import stat
import struct
import subprocess
import tarfile
import warnings
import zipfile
import zlib
from contextlib import suppress
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tallystick.schemes.digest_set import DigestSetError, TreeOptions, _members, digest_bytes, digest_path
from tests.helpers.support import require


class Link(str):
    kind = tarfile.SYMTYPE


class HardLink(str):
    kind = tarfile.LNKTYPE


def tar_of(*entries):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w") as archive:
        for name, content in entries:
            entry = tarfile.TarInfo(name)
            if isinstance(content, str):
                entry.type, entry.linkname, content = content.kind, str(content), b""
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return file.getvalue()


def zip_of(*entries, method=zipfile.ZIP_DEFLATED):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive, warnings.catch_warnings(action="ignore"):
        for name, content in entries:
            entry = zipfile.ZipInfo(name)
            entry.external_attr = (stat.S_IFLNK if isinstance(content, Link) else 0) << 16
            archive.writestr(entry, content, method)
    return file.getvalue()


def header(name="a", format=tarfile.GNU_FORMAT, **fields):
    entry = tarfile.TarInfo(name)
    for field, value in fields.items():
        setattr(entry, field, value)
    return entry.tobuf(format)


def with_zip_field(data, offset, layout, value):
    """Change a field of the first entry in the central directory."""
    changed = bytearray(data)
    struct.pack_into(layout, changed, data.index(b"PK\1\2") + offset, value)
    return bytes(changed)


def of(data, **options):
    return digest_bytes(data, "dirHash", tree=TreeOptions(**options))["dirHash"]


def expected(*files):
    lines = "".join(f"{hashlib.sha256(content).hexdigest()}  {name}\n" for name, content in sorted(files))
    return hashlib.sha256(lines.encode()).hexdigest()


both_kinds = pytest.mark.parametrize("pack", [tar_of, zip_of])


@pytest.mark.parametrize(
    "command",
    [
        "tar -cf ../packed .",
        "tar --sparse -czf ../packed .",
        "tar --sparse --format=pax -cf ../packed .",
        "zip -qry - . > ../packed",
        "zip -qry -0 -fz ../packed.zip . && mv ../packed.zip ../packed",
    ],
)
@pytest.mark.parametrize("links", ["skip", "follow"])
def test_real_archivers_give_the_digest_of_the_folder(make_tree, command, links):
    require(shutil.which(command[:3]), command[:3])
    large = {f"large{n}": random.Random(n).randbytes(300_000) for n in range(3)}
    folder = make_tree({"a/b": b"1", "a.txt": b"", "é ü": b"2", b"\xff": b"3", "long/" * 40 + "x": b"4"} | large)
    (folder / "empty").mkdir()
    (folder / "hard").hardlink_to(folder / "a/b")
    (folder / "a/soft").symlink_to("../hard")
    with (folder / "sparse").open("wb") as file:
        file.seek(1 << 20)
        file.write(b"end")
    subprocess.run(command, shell=True, cwd=folder, check=True)
    options = TreeOptions(links=links, prefix="m@v1", jobs=3)
    assert digest_path(folder.with_name("packed"), "dirHash", tree=options) == digest_path(folder, tree=options)


@pytest.mark.parametrize("kind", ["tar", "gztar", "bztar", "xztar", "zip"])
def test_an_archive_is_a_file_unless_dir_hash_is_asked_for(tree, kind):
    archive = shutil.make_archive(tree, kind, tree)
    assert list(digest_path(archive)) == ["sha256"]
    assert digest_path(archive, ["sha256", "dirHash"]) == digest_path(archive) | digest_path(tree)


@both_kinds
def test_an_empty_archive(pack):
    assert of(pack()) == expected()


def test_the_kind_is_not_mistaken():
    inner = zip_of(("é", b"1"))
    assert of(tar_of(("inner.zip", inner))) == expected(("inner.zip", inner))
    assert of(tar_of(("BZh9", b"1"))) == expected(("BZh9", b"1"))
    assert of(bytes(1024) + inner, go_zip=True) == expected(("é", b"1"))
    for data in (b"", bytes(32768) + b"a disc image", gzip.compress(b"text")):
        with pytest.raises(DigestSetError, match="needs a folder"):
            of(data)


def test_a_tar_in_several_gzip_members():
    data = tar_of(("a", b"1"), ("b", b"2"))
    assert of(gzip.compress(data[:1024]) + gzip.compress(data[1024:])) == expected(("a", b"1"), ("b", b"2"))


def test_a_zip_as_go_reads_it():
    data = zip_of(("d/", b""), ("./d/f", b"1"), ("l", Link("d/f")))
    assert of(data, links="skip") == expected(("d/f", b"1"))
    assert of(data, go_zip=True) == expected(("d/", b""), ("./d/f", b"1"), ("l", b"d/f"))
    with pytest.raises(DigestSetError, match="twice"):
        of(zip_of(("a", b"1"), ("a", b"2")), go_zip=True)


def without_listing(data, name):
    """The zip with that entry gone from its directory, but still in the file."""
    file = io.BytesIO(data)
    with zipfile.ZipFile(file, "a") as archive:
        archive.filelist.remove(archive.getinfo(name))
        archive.comment = b""  # Setting the comment makes zipfile write the directory again.
    return file.getvalue()


def with_second_name(name):
    file, entry = io.BytesIO(), zipfile.ZipInfo("a")
    entry.extra = struct.pack("<HHBI", 0x7075, 5 + len(name), 1, zlib.crc32(b"a")) + name
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(entry, b"1")
    return file.getvalue()


UNLISTED = {
    "a script": (b"#!/bin/sh\n" + zip_of(("a", b"1")), "before its first entry"),
    "another zip": (zip_of(("b", b"2")) + zip_of(("a", b"1")), "before its first entry"),
    "a first entry": (without_listing(zip_of(("b", b"2"), ("a", b"1")), "b"), "before its first entry"),
    "a last entry": (without_listing(zip_of(("a", b"1"), ("b", b"2")), "b"), "between its entries"),
    "a second name": (with_second_name(b"b"), "second name"),
}


@pytest.mark.parametrize("case", UNLISTED)
def test_a_zip_may_contain_nothing_that_its_digest_misses(case):
    data, reason = UNLISTED[case]
    with pytest.raises(DigestSetError, match=reason):
        of(data)
    assert of(data, go_zip=True) == expected(("a", b"1"))


def test_a_zip_may_repeat_a_name_in_an_extra_field():
    assert of(with_second_name(b"a")) == expected(("a", b"1"))


@pytest.mark.parametrize("zip64", [False, True])
def test_a_zip_that_was_written_to_a_pipe(zip64):
    file = io.BytesIO()
    with zipfile.ZipFile(SimpleNamespace(write=file.write, flush=file.flush), "w") as archive:
        for name in "ab":
            with archive.open(name, "w", force_zip64=zip64) as entry:
                entry.write(b"1")
    assert file.getvalue().count(b"PK\7\10") == 2  # The sizes follow each entry's content.
    assert of(file.getvalue()) == expected(("a", b"1"), ("b", b"1"))


def test_chains_of_links():
    data = tar_of(("m", Link("d/../d/./l")), ("d/l", Link("f")), ("d/f", b"1"), ("d/h", HardLink("./d/l")))
    assert of(data, links="follow") == expected(*((name, b"1") for name in ["m", "d/l", "d/f", "d/h"]))


@both_kinds
@pytest.mark.parametrize("target", ["d", "l", "absent", "/d/f", "../d/f", "absent/../d/f", "d/f/"])
def test_a_link_is_followed_only_to_a_file_in_the_archive(pack, target):
    with pytest.raises(DigestSetError, match="'l' is a link that does not lead to a file"):
        of(pack(("d/f", b"1"), ("l", Link(target))), links="follow")


@both_kinds
@pytest.mark.parametrize(
    ("entries", "reason"),
    [
        ([("a", b"1"), ("./a", b"2")], "'a' is in the archive twice"),
        ([("a", b"1"), ("a/b", b"2")], "both a file and a folder"),
        ([("a/b/c", b"1"), ("a", b"2")], "both a file and a folder"),
        ([("a/", b"1")], "a folder"),
        ([("../a", b"")], "outside the folder"),
        ([("/a", b"")], "outside the folder"),
        ([("a\nb", b"")], "line break"),
        ([("a" * 4097, b"")], "more than 4,096 bytes"),
        ([("l", Link("a"))], "is a symbolic link"),
    ],
)
def test_ambiguous_entries_are_refused(pack, entries, reason):
    with pytest.raises(DigestSetError, match=reason):
        of(pack(*entries))


TAR = tar_of(("a", b"1"), ("b", b"2"))
ZIP = zip_of(("name", b"content"), method=zipfile.ZIP_STORED)
REFUSED = {
    "tar cut between entries": (TAR[:1024], "cut short"),
    "tar cut in a header": (TAR[:1100], "cut short"),
    "tar cut in a file": (TAR[:512], "damaged"),
    "tar with a bad second header": (TAR[:1024] + b"X" + TAR[1025:], "damaged header"),
    "tar after a tar": (TAR + TAR, "after its end"),
    "gzip with a bad checksum": (gzip.compress(TAR)[:-8] + bytes(8), "CRC"),
    "tar with a pipe": (header(type=tarfile.FIFOTYPE), "is a pipe"),
    "tar with an unknown kind": (header(type=b"Z"), "unknown kind"),
    "tar with a huge header": (header(type=tarfile.XHDTYPE, size=1 << 40), "header of more than"),
    "tar with a huge file": (header(size=1 << 50), "unpacks to more than"),
    "tar with a negative size": (header(size=-512), "negative size|damaged"),
    "tar with a lost hard link": (tar_of(("h", HardLink("absent"))), "no earlier file"),
    "tar with a long link": (tar_of(("l", Link("a" * 4097))), "links to a path of more"),
    "tar with a file below a link": (tar_of(("l", Link("d")), ("l/f", b"")), "both a file and a folder"),
    "zip cut short": (ZIP[:-10], "a whole zip"),
    "zip with changed content": (ZIP.replace(b"content", b"changed"), "CRC"),
    "zip with two names for an entry": (ZIP.replace(b"name", b"else", 1), "damaged"),
    "zip with a NUL in a name": (ZIP.replace(b"name", b"na\0e"), "NUL"),
    "zip with a password": (with_zip_field(ZIP, 8, "<H", 1), "encrypted"),
    "zip with a wrong size": (with_zip_field(ZIP, 24, "<I", 8), "shorter than|damaged"),
    "zip in bzip2": (zip_of(("a", b"1"), method=zipfile.ZIP_BZIP2), "another method"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_damaged_archives_are_refused(case):
    data, reason = REFUSED[case]
    with pytest.raises(DigestSetError, match=reason):
        of(data, links="skip")


@both_kinds
@pytest.mark.parametrize(("limit", "reason"), [("_MOST_ENTRIES", "2 entries"), ("_MOST_PATH_BYTES", "2 bytes")])
def test_limits_on_the_listing(pack, limit, reason, monkeypatch):
    monkeypatch.setattr(_members, limit, 2)
    assert of(pack(("a", b""), ("b", b""))) == expected(("a", b""), ("b", b""))
    with pytest.raises(DigestSetError, match=f"more than {reason}"):
        of(pack(("a", b""), ("b", b""), ("c", b"")))


def test_the_limit_on_zeros_after_a_tar():
    zeros = gzip.compress(bytes(1 << 20))
    assert of(gzip.compress(TAR) + zeros) == of(TAR)
    with pytest.raises(DigestSetError, match="after its end"):
        of(gzip.compress(TAR) + zeros * 65)


ENTRIES = [("d/é", b"text" * 9), ("l", Link("d/é"))]


@settings(max_examples=300)
@given(
    st.sampled_from([zip_of(*ENTRIES), tar_of(*ENTRIES)[:4608], gzip.compress(tar_of(*ENTRIES), mtime=0)]),
    st.lists(st.tuples(st.integers(0, 4608), st.integers(0, 255)), max_size=4),
)
def test_any_damage_raises_only_our_error(data, changes):
    damaged = bytearray(data)
    for position, byte in changes:
        damaged[position % len(data)] = byte
    with suppress(DigestSetError):
        assert len(of(damaged, links="follow")) == 64
