"""Backing up, restoring, repairing and migrating logs, without forking a log or bringing erased values back.

    copy      copies one log between any two stores
    backup    makes a backup folder, and verifies it
    restore   the first step of a restore: puts a backup's database and keys in place
    recover   the second step: verifies that database and makes it safe to write to, in one commit
    replay    for `recover`: applies the entries of a later export, and the erasures that the backup lacks
    diagnosis the first step of a repair: chooses the signed tree, and says what can be had of it
    salvage   for `diagnosis`: picks each entry's best version, from the database and the `copies`
    leaves    for `salvage`: traces each leaf's hash to the signed root
    repair    the second step: builds the tables anew and records that, in one commit
    migrate   moves all of an installation's logs to another database

Rules:
- One key must never sign two histories. A database that is behind the high-water mark must catch up from an export, or
  continue under a new origin and key.
- A copy is not verified as it is made. `recover` verifies it before signing, and `migrate` before activating it.
- A restore applies again the later erasures that the journal or the export shows.
- A restore or migration never overwrites a log that is active in the target database.
- A repair trusts no source: an entry counts only if it hashes to a tree that the log signed.
- An interrupted restore, repair or migration is finished by running it again.
"""
