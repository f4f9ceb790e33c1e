"""The guard as a pure function. No address here is ever resolved or called."""

import pytest

from tallystick.streams.addresses import may_reach

PRIVATE = """
0.0.0.0 0.1.2.3 10.0.0.1 100.64.0.1 100.100.100.200 127.0.0.1 127.255.0.9 168.63.129.16 169.254.169.254 172.16.0.1
172.31.255.255 192.0.0.192 192.0.2.1 192.88.99.1 192.168.1.1 198.18.0.1 203.0.113.1 224.0.0.1 240.0.0.1 255.255.255.255
:: ::1 ::127.0.0.1 ::ffff:127.0.0.1 ::ffff:169.254.169.254 ::ffff:0:10.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::1 2001::1
2001:db8::1 2002:7f00:1:: 3fff::1 fc00::1 fd00:ec2::254 fe80::1 fe80::1%eth0 fec0::1 ff02::1 ff0e::1
"""


def test_no_special_address_is_public():
    assert [address for address in PRIVATE.split() if may_reach(address, "https", ())] == []


@pytest.mark.parametrize("address", ["11.0.0.1", "172.32.0.1", "2a00::1", "::ffff:11.0.0.1", "64:ff9b::11.0.0.1"])
def test_a_public_address_needs_https(address):
    assert may_reach(address, "https", ())
    assert not may_reach(address, "http", ("10.0.0.0/8",))


def test_the_operator_can_allow_a_network():
    networks = ("10.1.0.0/16", "fd00:1::/32")
    assert all(may_reach(address, "http", networks) for address in ("10.1.2.3", "::ffff:10.1.2.3", "fd00:1::5"))
    assert not any(may_reach(address, "https", networks) for address in ("10.2.0.1", "fd00:2::5", "127.0.0.1"))
