"""Which address is believed, and which statements count as writes."""

import pytest

from tallystick import InputError
from tallystick.capture.actors import acting_as, client_address, may_write, parse_proxies


@pytest.mark.parametrize(
    ("peer", "forwarded", "proxies", "believed"),
    [
        ("192.0.2.7", "198.51.100.1", [], "192.0.2.7"),
        ("192.0.2.7", "198.51.100.1", ["10.0.0.0/8"], "192.0.2.7"),
        ("10.0.0.1", "203.0.113.9, 198.51.100.1, 10.0.0.2", ["10.0.0.0/8"], "198.51.100.1"),
        ("::ffff:10.0.0.1", "[2001:db8::1]:443", ["10.0.0.1"], "2001:db8::1"),
        ("10.0.0.1", "198.51.100.1, <script>", ["10.0.0.1"], "10.0.0.1"),
        ("10.0.0.1", "", ["10.0.0.1"], "10.0.0.1"),
        ("", "198.51.100.1:80", ["unix"], "198.51.100.1"),
        ("", "198.51.100.1", ["10.0.0.1"], ""),
    ],
)
def test_only_a_configured_proxy_is_believed(peer, forwarded, proxies, believed):
    assert client_address(peer, forwarded, parse_proxies(proxies)) == believed


def test_writes_are_told_from_reads():
    writes = ["update t set a = 1", "/* c */ -- d\n INSERT INTO t", "WITH d AS (DELETE", "SELECT settle(3)", "CALL p()"]
    reads = ['SELECT "t"."id" FROM t', "SELECT COUNT(*) FROM t", "SAVEPOINT s", "VACUUM", "/* " * 10_000]
    assert [may_write(sql) for sql in writes + reads] == [True] * 5 + [False] * 5


def test_mistakes_are_refused():
    with pytest.raises(InputError, match="needs an id"), acting_as({"name": "Zoë"}):
        pass
    with pytest.raises(InputError, match="addresses or networks"):
        parse_proxies("10.0.0.1")
