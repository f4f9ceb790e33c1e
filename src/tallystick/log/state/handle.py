"""The handle of an open log, on which `Log`, the server and the commands all work."""

from typing import NamedTuple

from tallystick.log.state.keyring import Keyring
from tallystick.store.protocol import Store


class Handle(NamedTuple):
    """An open log: its database and its keys.

    Code that only reads takes a `Snapshot` and the keys instead, so that its caller decides how long the snapshot
    lasts.
    """

    store: Store
    keys: Keyring
    is_new: bool = False  # True if the call that opened the log also created it.
