"""Erasure and retention: removing values from entries for good, while every leaf and checkpoint stays valid.

    matching    finds a text in a value, however it is escaped
    identifiers what kind of identifier a value is, and whether it is distinctive
    selectors   which entries an erasure is about, and which of their values
    scope       finds those entries and the traces outside them, and applies the legal holds
    mentions    looks for the erased texts in what is left, with limited work
    redact      blanks the values, and adds the erasure entries
    plan        what a large erasure has still to do, as it is stored
    turns       carries out a plan in short commits
    erase       `Eraser`, which runs one erasure from the search to the purge
    person      whom a request is about, and which values describe them
    survey      `Survey`, which learns who a person is and finds them in the log
    forget      `Forgetter`, which erases what a survey found, and makes the certificate
    access      the access report, which shows a person what a survey found
    retention   retention periods, and dropping the events that have expired

Rules:
- An entry is verified against the signed root before it is changed, so that an erasure cannot hide an edit.
- The blanks and the erasure entries that name them commit together. The journal is written before that commit, and the
  store purges old copies after it.
- Outside a person's own events, only a distinctive identifier takes a value. Whatever is in doubt is reported.
- An index that was found without the write lock is used only if the log still has the entries that it had then.
- Legal holds are checked under the write lock, in every turn.
- No erasure begins while a plan is unfinished, and none is reported as done before its plan is closed.
- An erasure's record must not repeat the erased text. Its `erases` value, and key entries, can never be erased.
- In a `Loss` and in the result of `attributes_to_erase`, None means the whole item and `()` means nothing.
"""
