import html
import json
from urllib.parse import quote, quote_plus

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallystick.log.erasure.matching import Finder, WholeWord, spellings


@pytest.mark.parametrize(
    ("wanted", "text"),
    [
        ("Resource21", "by RESOURCE21."),
        ("Resource21", "Resource210 user_resource21"),
        ("Zoë Berg", "to ZOE\u0308\n berg"),
        ("Strauß", "STRAUẞ"),
        ("ida", "ｉｄａ"),
        ("Ida", "𝐈𝐝𝐚"),
        ("Işık", "IŞIK"),
        ("Οδυσσεύς", "ΟΔΥΣΣΕΎΣ"),
        ("Lindqvist", "Lind\u00adq\u200bvist"),
        ("Ida", "Ida\u200bBerg"),
        ("O'Brien", "O’Brien’s"),
        ("田中", "昨日田中さんが"),
        ("김철수", "김철수가"),
        ("+46 70", "tel:+46\u00a070"),
    ],
)
def test_found(wanted, text):
    assert WholeWord(wanted).is_in(text)


@pytest.mark.parametrize(
    ("wanted", "text"),
    [("Resource2", "Resource21"), ("Ann", "Joann"), ("Zoe", "Zoë"), ("q", "q\u0307"), ("C++", "C"), ("a.c", "abc")],
)
def test_not_found(wanted, text):
    assert not WholeWord(wanted).is_in(text)


ESCAPES = {
    "none": str,
    "percent": lambda text: quote(text, safe=""),
    "percent, every byte": lambda text: "".join(f"%{byte:02x}" for byte in text.encode()),
    "percent, Latin-1": lambda text: quote(text, encoding="latin-1", errors="xmlcharrefreplace"),
    "form": quote_plus,
    "JSON": json.dumps,
    "Python": ascii,
    "Python's bytes": lambda text: repr(text.encode()),
    "octal": lambda text: "".join(chr(byte) if 32 <= byte < 127 and byte != 92 else f"\\{byte:03o}" for byte in text.encode()),
    "regular expression": lambda text: "".join(c if c.isalnum() or c == "\n" else "\\" + c for c in text),
    "HTML": lambda text: html.escape(text).replace("ë", "&euml;").replace("@", "&commat;"),
    "HTML, decimal": lambda text: "".join(c if c.isascii() and c.isalnum() else f"&#{ord(c)};" for c in text),
    "HTML, hex": lambda text: "".join(f"&#x{ord(c):X};" for c in text),
}  # fmt: skip


@pytest.mark.parametrize("wanted", ["ida.o'berg+x@x.example", "Zoë Müller", "Łukasz 𠮷田"])
def test_found_under_any_two_escapes_and_not_in_a_longer_word(wanted):
    word = WholeWord(wanted)
    finder = Finder([word, WholeWord("other")])
    for first, inner in ESCAPES.items():
        for second, outer in ESCAPES.items():
            if "Latin-1" in first + second and "Ł" in wanted:
                continue
            assert finder.find(outer(inner(f"call\n{wanted} now"))) == {word: True}, (first, second)
            assert not word.is_in(outer(inner(f"call\npre{wanted} now"))), (first, second)


@pytest.mark.parametrize(
    ("wanted", "text"),
    [
        ("ida.berg@example.com", "https://acme-my.example.com/personal/ida_berg_example_com/Documents"),
        ("user17@x.example", "user17_x.example#EXT#@tenant.example"),
        ("user17@x.example", "user17_x_example.csv"),
        ("user17@x.example", "Write to user17@x.example."),
        ("user17@x.example", "b'user17@x.example'"),
        ("Ida Berg", "Ida_Berg_CV.pdf"),
        ("nina berg", "C:\\nina berg\\notes"),
        ("tom@x.example", "DOMAIN\\tom%40x.example"),
        ("192.0.2.7", "192.0.2.7:50112"),
        ("2001:db8::7", "[2001:db8::7]:443"),
        *(
            ("17", text)
            for text in ["17", "user 17.", "/users/17/invoices", "member-17", '{"id":17}', "id:17", "a 17, b"]
        ),
    ],
)
def test_found_whole(wanted, text):
    assert WholeWord(wanted).is_in(text)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{start}sales@x.example" for start in ("pre", "pre.", "pre-", "pre_", "pre+", "o'")),
        *(f"sales@x.example{end}" for end in ("s", ".org", "-corp.com")),
        "pre_sales_x_example",
        "sales_x_example_org",
        "presales%40x.example",
    ],
)
def test_a_longer_email_is_another_email(text):
    word = WholeWord("sales@x.example")
    assert Finder([word]).find(text) == {word: False}


@pytest.mark.parametrize(
    "text",
    [
        *["2011-10-17", "2011-10-11 17:42:22.688+02:00", "2011-10-11T13:17:22Z", "3/17/2026", "17.03.2026", "at 17:30"],
        *["17 March 2026", "Mar 17 09:30:00", "March 17, 2026", "17-Mar-2026", "[17/Mar/2026:09:30:00 +0000]"],
        *["10.0.17.1", "192.0.2.17", "10.0.0.0/17", "2001:db8::17", "[fe80::17:1]:443", "0a:1b:17:3d:4e:5f"],
        *["17.50", "0.17", "17,50", "EUR .17", "1.17.3", "17.x", "1.2.0-rc.17", "x%17", "&#17;"],
    ],
)
def test_a_number_is_not_found_inside_a_date_an_address_a_decimal_or_a_version(text):
    assert not WholeWord("17").is_in(text)


def test_nor_inside_a_uuid_or_a_longer_address():
    assert not WholeWord("4217").is_in("id 9f1c22ab-aaaa-4217-beef-00163e5a7c01")
    assert not WholeWord("2026").is_in("17 March 2026")
    assert not WholeWord("1.2.3").is_in("1.2.3.4")
    assert not WholeWord("2001:db8::7").is_in("2001:db8::7:1")


def test_a_phone_number_has_any_punctuation():
    phone = WholeWord("+1 415 555 0123", "phone")
    assert all(map(phone.is_in, ["tel:+14155550123", "1 (415) 555-0123", "%2B1.415.555.0123"]))
    assert not phone.is_in("914155550123")


PIECES = st.lists(
    st.sampled_from([*"ab17 .@_-%\\&;#ë田", "%40", "\\u00eb", "\\ud83d", "&#64;", "\\U001fffff"]), max_size=8
).map("".join)


@given(st.lists(PIECES.filter(lambda text: any(map(str.isalnum, text))), max_size=20), PIECES, PIECES)
def test_the_finder_finds_what_each_word_finds_alone(wanted, before, after):
    words = list(map(WholeWord, wanted))
    text = before + "".join(wanted[:2]) + after
    found = Finder(words).find(text)
    assert {word for word, is_whole in found.items() if is_whole} == {word for word in words if word.is_in(text)}


def test_a_hostile_value_has_few_spellings():
    assert len(spellings("%2525&amp;amp;\\\\\\\\+\u200b" * 1000 + "&#" + "9" * 5000 + ";")) <= 170


@pytest.mark.parametrize(
    "text", ["2026年3月17日", "17. März 2026", "17 de marzo de 2026", "13:42:22.688+17", "1.2.3.4:17"]
)
def test_nor_in_other_dates(text):
    assert not WholeWord("17").is_in(text)


@pytest.mark.parametrize(
    "text", ["[4711,4712]", "4711,4712", "/orgs/3/4711", "user 4711 may edit", "4711-4712", "a:4711:5"]
)
def test_a_number_is_found_in_a_list_or_a_path(text):
    assert WholeWord("4711").is_in(text)
    assert WholeWord("17").is_in("user 17 may edit")


def test_what_is_often_written_joined():
    assert WholeWord("9f1c22ab-aaaa-4217-beef-00163e5a7c01").is_in("9f1c22abaaaa4217beef00163e5a7c01")
    assert WholeWord("山田 太郎", "name").is_in("山田太郎さん")
    assert WholeWord("192.0.2.7").is_in("192.0.2.7.51234")
    assert list(Finder([WholeWord("Ida Berg", "name")]).find("IdaBerg_CV.pdf").values()) == [False]


def test_a_time_is_no_phone_number_and_underscores_do_not_backtrack():
    assert not WholeWord("202-603-1712", "phone").is_in("2026-03-17 12:00")
    assert not WholeWord(f"a{'_' * 100}b").is_in(f"a{'_' * 100}c")
