"""Resets clients and handlers in a forked child.

A child must not share its parent's connections, or inherit a lock that one of the parent's threads had taken.
"""

import os
from typing import Protocol
from weakref import WeakSet


class Renewable(Protocol):
    """An object that can replace its per-process state. Members of `renewed_after_fork` do so in each child."""

    def _renew(self) -> None: ...


renewed_after_fork: WeakSet[Renewable] = WeakSet()


def _renew_all() -> None:
    for member in list(renewed_after_fork):
        member._renew()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_all)
