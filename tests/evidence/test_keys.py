import pytest

from tallystick import InputError
from tallystick.evidence.keys import PrivateKey, PublicKey

KEY = PrivateKey("example.com/log", bytes(range(32)))


def test_both_lines_round_trip():
    assert PublicKey.parse(f" {KEY.public}\r\n") == KEY.public
    assert PrivateKey.parse(KEY.secret_line()).public == KEY.public


@pytest.mark.parametrize("text", ["", "x", str(KEY.public)[:-1], "other" + str(KEY.public), KEY.secret_line()])
def test_a_bad_public_key_is_refused_without_being_repeated(text):
    with pytest.raises(InputError) as caught:
        PublicKey.parse(text)
    assert KEY.secret_line()[-20:] not in str(caught.value)


@pytest.mark.parametrize("origin", ["", "a b", "a+b", "a\n", "a\u00a0b", "x" * 256])
def test_bad_origins(origin):
    with pytest.raises(InputError, match="origin"):
        PrivateKey.generate(origin)
