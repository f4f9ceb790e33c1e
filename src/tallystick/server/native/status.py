"""The operation that tells an admin how the log's own check, its witnesses and its streams are doing."""

from typing import Literal

import msgspec

from tallystick.evidence.cosignatures import WitnessKey
from tallystick.http.problems import forbidden
from tallystick.log.admin.witnesses import Witness, list_witnesses
from tallystick.model.times import format_time, now
from tallystick.server.native.models import Model, Time
from tallystick.server.native.operations import ADMINS, LOG, Call, operation
from tallystick.server.native.streams import Stream
from tallystick.server.witness_client import RENEW_SECONDS
from tallystick.store.protocol import Snapshot
from tallystick.streams.managing import describe_all


class OwnCheck(Model):
    """How many faults this server's own verification has found, and when it last finished reading the whole log."""

    failures: int
    finished: Time | None


class WitnessStatus(Model):
    """A witness, and the size and time of its latest cosignature. It is `stale` once it has missed a renewal.

    It `disagrees` if it has told this server since then that it holds another history, or a longer one.
    """

    name: str
    state: Literal["current", "stale", "waiting", "disagrees"]
    size: int
    cosigned: Time | None


class Status(Model):
    """The number of entries in the log, and the state of what guards and copies them."""

    size: int
    check: OwnCheck
    witnesses: list[WitnessStatus]
    streams: list[Stream]


@operation("GET", LOG + "/status", ADMINS, {200: Status}, links=True)
async def get_status(call: Call) -> Status:
    """Get the state of the server's own check of the log, of its witnesses and of its streams."""
    if call.grant.group is not None:
        raise forbidden("the status is of the whole log, and this link is limited to one group")
    log, renewal = call.log, max(RENEW_SECONDS, call.host.config.witness_interval or 0)

    def read(view: Snapshot) -> Status:
        return Status(
            size=view.end(),
            check=OwnCheck(log.failures, format_time(log.checked) if log.checked else None),
            witnesses=[_describe(one, renewal, one.key in log.disagreeing) for one in list_witnesses(view, log.keys)],
            streams=msgspec.convert(describe_all(view, log.keys), list[Stream]),
        )

    return await log.search(call.grant, read)


def _describe(witness: Witness, renewal_seconds: float, disagrees: bool) -> WitnessStatus:
    name, cosigned = WitnessKey.parse(witness.key).label, witness.cosigned
    if cosigned is None:
        return WitnessStatus(name, "disagrees" if disagrees else "waiting", 0, None)
    is_stale = (now() - cosigned.time) / 1000 > 2 * renewal_seconds
    return WitnessStatus(
        name,
        "disagrees" if disagrees else "stale" if is_stale else "current",
        cosigned.size,
        format_time(cosigned.time),
    )
