import bz2
import gzip
import tarfile

import pytest

TEXT = "action,actor.name\nlogin,Zoë “Müller” €5\n"
EVENTS = [{"action": "login", "actor.name": "Zoë “Müller” €5"}]
FILLER = "filler," + "x" * 100_000 + "\n"


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_needs_no_flag(read, mark, encoding):
    raw = (mark + TEXT).encode(encoding)
    assert read(raw) == read(gzip.compress(raw)) == EVENTS
    assert read.notes == []


@pytest.mark.parametrize("filler", ["", FILLER], ids=["early", "late"])
def test_windows_1252_is_read_with_a_note(read, filler):
    assert read(TEXT.replace("login", filler + "login").encode("cp1252"))[-1:] == EVENTS
    assert read.notes == ["input: not UTF-8, so read as Windows-1252; if that is wrong, use --encoding"]


@pytest.mark.parametrize("name", ["São João d’Aragão", "Größe", "Þórður", "päättää", "Œuvre à 20°C", "¿Qué?"])
def test_western_languages_pass_for_windows_1252(read, name):
    assert read(f"action\n{name}\n".encode("cp1252")) == [{"action": name}]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Иван", "cp1251"),
        ("Νίκος", "cp1253"),
        ("Wałęsa", "cp1250"),
        ("Müller", "cp850"),
        ("Köln", "cp437"),
        ("José", "mac-roman"),
        ("さくら", "shift_jis"),
        ("张伟", "gbk"),
    ],
)
def test_another_code_page_needs_the_flag(read, refusal, name, encoding):
    raw = f"action\n{name}\n".encode(encoding)
    message = refusal(raw)
    assert message.startswith("input, line 2: byte 0x")
    assert "--encoding" in message
    assert read(raw, encoding=encoding) == [{"action": name}]


def test_one_bad_byte_does_not_turn_utf_8_into_a_code_page(refusal):
    head, good, bad = b"action,n\n", "Zoë,1\n".encode(), b"Jos\xe9,2\n"
    assert "line 4: byte 0xE9 is not UTF-8" in refusal(head + good + FILLER.encode() + bad)
    assert "line 2: byte 0xE9 is not UTF-8" in refusal(head + bad + FILLER.encode() + good)


def test_a_stated_encoding_is_enforced(refusal):
    assert "line 2: byte 0xEB is not valid utf-8" in refusal(TEXT.encode("cp1252"), encoding="UTF8")
    assert "is not valid utf-16-le" in refusal(("\ufeff" + TEXT).encode("utf-16-le")[:-1])
    assert "check --encoding" in refusal(b"action\nab\n", encoding="utf-16")


def test_a_byte_order_mark_outranks_the_flag(read):
    assert read(TEXT.encode("utf-8-sig"), encoding="cp1251") == EVENTS


@pytest.mark.parametrize("name", ["klingon", "base64", "idna", ""])
def test_an_unknown_encoding_is_refused(refusal, name):
    assert refusal(TEXT, encoding=name).startswith(f"--encoding '{name}' is not known")


@pytest.mark.parametrize(
    ("raw", "what"),
    [
        (b"PK\x03\x04\x14\x00", "Excel workbook or a zip"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Office file"),
        (bz2.compress(b"action\n"), "compressed data"),
        (gzip.compress(tarfile.TarInfo("events.csv").tobuf()), "tar archive"),
        (bytes(range(256)), "binary data"),
    ],
    ids=["xlsx", "xls", "bzip2", "tar", "other"],
)
def test_binary_files_are_named(refusal, raw, what):
    assert what in refusal(raw)
