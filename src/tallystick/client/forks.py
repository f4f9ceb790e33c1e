"""A forked child must not share its parent's connections, or inherit a lock that one of its threads held."""

import os
from typing import Protocol
from weakref import WeakSet


class Renewable(Protocol):
    def _renew(self) -> None: ...


renewed_after_fork: WeakSet[Renewable] = WeakSet()


def _renew_all() -> None:
    for member in list(renewed_after_fork):
        member._renew()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_all)
