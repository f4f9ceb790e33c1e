"""Backing up, restoring and migrating logs, without forking a log or bringing erased values back.

    copy      copies one log between any two stores
    backup    makes a backup folder
    restore   the first step of a restore: puts a backup's database and keys in place
    recover   the second step: verifies that database and makes it safe to write to, in one commit
    replay    for `recover`: applies the entries of a later export, and the erasures that the backup lacks
    migrate   moves all of an installation's logs to another database

Rules:
- One key must never sign two histories. A database that is behind the high-water mark must catch up from an export, or
  continue under a new origin and key.
- A copy is not verified as it is made. `recover` verifies it before signing, and `migrate` before activating it.
- A restore applies again the later erasures that the journal or the export shows.
- A log that is active in the target database is never overwritten.
- An interrupted restore or migration is finished by running it again.
"""
