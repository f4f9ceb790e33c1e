"""Which addresses a stream may reach if it was added through the API. Nothing here uses the network."""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

_NAT64, _GLOBAL_UNICAST = ip_network("64:ff9b::/96"), ip_network("2000::/3")
# `is_global` is true of these in some or all versions of Python.
_NOT_PUBLIC = [
    ip_network(network)
    for network in (
        "168.63.129.16/32",  # Azure's services for a virtual machine.
        "192.0.0.0/24",
        "192.88.99.0/24",
        "224.0.0.0/4",
        "2001::/23",  # This has Teredo which, like 6to4 below, leads on to any IPv4 address.
        "2002::/16",
        "3fff::/20",
    )
]


def may_reach(address: str, scheme: str, networks: Iterable[str]) -> bool:
    """Return whether the IP address is in one of the operator's networks, or else is public and reached by HTTPS."""
    real = _unwrapped(ip_address(address))
    return any(real in ip_network(network) for network in networks) or (scheme == "https" and _is_public(real))


def _is_public(address: IPv4Address | IPv6Address) -> bool:
    is_unicast = address.version == 4 or address in _GLOBAL_UNICAST
    return is_unicast and address.is_global and not any(address in network for network in _NOT_PUBLIC)


def _unwrapped(address: IPv4Address | IPv6Address) -> IPv4Address | IPv6Address:
    """Return the IPv4 address that an IPv6 address stands for, if it does."""
    if isinstance(address, IPv6Address) and (address.ipv4_mapped or address in _NAT64):
        return IPv4Address(address.packed[-4:])
    return address
