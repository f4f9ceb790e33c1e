"""The background jobs that delete something because its time has passed."""

from tallystick.log.admin.credentials import drop_ended_links
from tallystick.log.commit.idempotency import forget_old_signatures
from tallystick.log.commit.writer import extending
from tallystick.log.erasure.retention import drop_expired
from tallystick.server.hosting import Host, Hosted


def forget_signatures(host: Host, hosted: Hosted) -> None:
    """Delete the stored signatures of requests too old to be replayed, and other keyed hashes that have served."""
    with extending(hosted.handle) as writer:  # This also brings the data folder's rollback guard up to date.
        forget_old_signatures(writer.transaction)
        drop_ended_links(writer)
    hosted.handle.keys.guard.drop_abandoned_notes()


def apply_retention(host: Host, hosted: Hosted) -> None:
    """Drop the events whose retention period has ended, and stop early if the server is shutting down."""
    for _ in drop_expired(hosted.handle):
        if host.stopping.wait(0.05):  # The pause lets other writers in.
            return
