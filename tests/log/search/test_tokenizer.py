from hashlib import sha256

import pytest

from tallystick.log.search.tokenizer import WholeWord, words


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Ida_Berg@example.com", ["ida", "berg", "example", "com"]),
        ("ZOE\u0308 Straße ＡＢＣ", ["zoë", "strasse", "abc"]),
        ("İPEK ışık", ["ipek", "işik"]),
        ("田中さん ok👍", ["田", "中", "さ", "ん", "ok", "👍"]),
        ("soft\u00adly § --", ["softly"]),
    ],
)
def test_words(text, expected):
    assert words(text) == expected


def test_stored_terms_are_the_same_under_every_python():
    characters = [chr(code) for code in range(0x20100) if not 0xD800 <= code < 0xE000]
    text = " ".join(f"A{character}\u0301{character}" for character in characters) + "".join(characters)
    assert sha256(" ".join(words(text)).encode()).hexdigest()[:16] == "b99a7d55e83e322f"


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
