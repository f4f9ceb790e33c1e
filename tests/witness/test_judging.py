import pytest

from tallystick import InputError
from tallystick.evidence.keys import PrivateKey
from tallystick.evidence.notes import Note, TreeHead, sign_note
from tallystick.evidence.submissions import Submission
from tallystick.witness.judging import Watched, judge, with_conflict
from tests.helpers.witnesses import LOG_KEY, Tree

HONEST, FORKED = Tree(60), Tree(60, forked_at=0)


def witness_at(size):
    return Watched(str(LOG_KEY.public), note=str(HONEST.note(size)) if size else None)


def outcome(watched, submission):
    verdict, _, conflict = judge(watched, submission, 1)
    return verdict.value[0], conflict and conflict.kind


def test_every_pair_of_small_trees():
    for old in range(1, 13):
        watched = witness_at(old)
        for size in range(old, 13):
            honest, forked = HONEST.submission(old, size), FORKED.submission(old, size)
            assert outcome(watched, honest) == (200, None)
            is_proven = size == old or old & (old - 1)
            assert outcome(watched, forked) == (422, "fork" if is_proven else "unlinked")
            # Nobody can frame an honest log with its own checkpoint and a wrong consistency proof.
            spoilt = [[*honest.proof[:n], bytes(32), *honest.proof[n + 1 :]] for n in range(len(honest.proof))]
            for proof in (*spoilt, [], forked.proof, honest.proof[1:], [*honest.proof, bytes(32)]):
                if proof != honest.proof:
                    assert outcome(watched, honest._replace(proof=proof)) == (422, "unlinked" if size > old else None)


@pytest.mark.parametrize(
    ("old", "submission", "expected"),
    [
        (0, HONEST.submission(0, 0), (200, None)),
        (0, HONEST.submission(0, 5), (200, None)),
        (0, HONEST.submission(0, 5)._replace(proof=[bytes(32)]), (422, None)),
        (0, Submission(0, [], sign_note(TreeHead("example.com/log", 0, "0" * 64), LOG_KEY)), (422, None)),
        (0, HONEST.submission(3, 5), (409, None)),
        (5, HONEST.submission(0, 9), (409, None)),
        (5, HONEST.submission(0, 3), (409, "smaller")),
        (5, HONEST.submission(5, 3), (400, "smaller")),
        (5, FORKED.submission(0, 5), (409, "fork")),
        (5, FORKED.submission(5, 5, PrivateKey.generate("example.com/log")), (403, None)),
        (5, Submission(5, [], Note(FORKED.note(5).text, HONEST.note(5).signatures)), (403, None)),
    ],
)
def test_statuses_and_evidence(old, submission, expected):
    assert outcome(witness_at(old), submission) == expected


def test_a_retired_key_signs_no_larger_tree():
    new = PrivateKey.generate("example.com/log")
    watched = witness_at(5).rotated(new.public)
    assert outcome(watched, HONEST.submission(5, 6)) == (403, None)
    assert outcome(watched, HONEST.submission(5, 6, new)) == (200, None)
    assert outcome(watched, FORKED.submission(5, 5)) == (422, "fork")
    with pytest.raises(InputError, match="cannot be trusted again"):
        watched.rotated(LOG_KEY.public)


def test_replays_take_bounded_room_and_push_out_no_fork():
    watched = witness_at(30)
    offers = [FORKED.submission(30, size) for size in range(30, 60)]
    offers += [HONEST.submission(0, size) for size in range(1, 30)]
    offers += [HONEST.submission(30, size)._replace(proof=[]) for size in range(31, 60)]
    for offer in offers:
        padded = offer._replace(note=Note.parse(f"{offer.note}— stranger {'A' * 4000}\n"))
        watched = with_conflict(watched, conflict := judge(watched, padded, 1).conflict)
        assert with_conflict(watched, conflict) is watched
    kept = [(one.kind, Note.parse(one.offered).head().size) for one in watched.conflicts]
    expected = {"fork": range(30, 46), "smaller": range(14, 30), "unlinked": range(44, 60)}
    assert kept == [(kind, size) for kind, sizes in expected.items() for size in sizes]
    assert "stranger" not in repr(watched)
