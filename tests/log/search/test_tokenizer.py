from hashlib import sha256

import pytest

from tallystick.log.search.tokenizer import words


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
