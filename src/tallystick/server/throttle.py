"""Rate limiting for addresses whose requests keep failing to authenticate."""

import ipaddress
import math
import time
from collections import OrderedDict

from starlette.types import Scope

from tallystick.http.observing import client_address
from tallystick.http.problems import Problem, try_later
from tallystick.server.limits import Limits

_MAX_TRACKED = 100_000  # The size of each of the throttle's tables. Beyond it, the oldest entry is dropped.


class Throttle:
    """A token bucket of failed authentications for each client address.

    Only requests that fail are refused, so that one bad client cannot lock out all who share its address. By itself
    that would let a weak key be guessed, since the right guess would still pass. Only adopted keys, which were made
    elsewhere, can be weak. So while an address is throttled, an adopted key passes only if it has come from that
    address before.
    """

    def __init__(self, limits: Limits) -> None:
        self._interval = 1 / limits.failures_per_second
        self._burst = limits.failures * self._interval
        self._clear_at: OrderedDict[str, float] = OrderedDict()  # When an address will have its whole burst again.
        self._known: OrderedDict[tuple[str, str], None] = OrderedDict()  # (Address, adopted credential) pairs seen.

    def failed(self, scope: Scope, problem: Problem) -> Problem:
        """Count a 401 against the client's address, and return the answer to give: `problem`, or 429 if throttled.

        An expired token is not counted. It is not a guess, and its client needs the 401 to know that it must renew it.
        """
        if problem.status != 401 or problem.code == "expired":
            return problem
        address = _address(scope)
        if refusal := self._refusal(address):
            return refusal
        now = time.monotonic()
        self._clear_at[address] = max(self._clear_at.pop(address, now), now) + self._interval
        if len(self._clear_at) > _MAX_TRACKED:
            self._clear_at.popitem(last=False)
        return problem

    def admit_weak(self, scope: Scope, credential_id: str) -> None:
        """Let a valid adopted key through, unless the address is throttled and has not used that key before."""
        pair = (_address(scope), credential_id)
        if pair not in self._known and (refusal := self._refusal(pair[0])):
            raise refusal
        self._known[pair] = None
        self._known.move_to_end(pair)
        if len(self._known) > _MAX_TRACKED:
            self._known.popitem(last=False)

    def _refusal(self, address: str) -> Problem | None:
        wait = self._clear_at.get(address, 0) + self._interval - self._burst - time.monotonic()
        if address not in self._clear_at or wait <= 0:
            return None
        return try_later(429, "too_many_failures", "too many requests have failed to authenticate", math.ceil(wait))


def _address(scope: Scope) -> str:
    """Return the address to throttle. For IPv6 it is the /64 prefix, since one host may have all of that."""
    address = client_address(scope)
    try:
        parsed = ipaddress.IPv6Address(address)
    except ValueError:
        return address[:64]
    return str(parsed.ipv4_mapped or parsed.packed[:8].hex())
