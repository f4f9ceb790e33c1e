"""Resets logs, clients and handlers in a forked child.

A child must not share its parent's connections, or inherit a lock that one of the parent's threads had taken.
"""

import os
from typing import Protocol
from weakref import WeakKeyDictionary


class Renewable(Protocol):
    """An object that can replace its per-process state."""

    def _renew(self) -> None:
        """This runs in every child, whether or not it uses the object. So it must neither fail nor wait."""


_members: WeakKeyDictionary[Renewable, None] = WeakKeyDictionary()


def renew_after_fork(member: Renewable) -> None:
    """Have the object renew itself in each forked child, after those that asked before it."""
    _members[member] = None


def _renew_all() -> None:
    for member in list(_members):
        member._renew()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_all)
