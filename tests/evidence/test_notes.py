import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallystick import InputError, VerificationError
from tallystick.evidence.cosignatures import Cosigner, WitnessKey
from tallystick.evidence.handovers import KeyHistory
from tallystick.evidence.keys import PrivateKey
from tallystick.evidence.notes import Note, open_note
from tallystick.evidence.submissions import Submission
from tallystick.evidence.tiles import Tile
from tests.helpers.witnesses import COSIGNER, LOG_KEY, WITNESS, Tree, published_as

TREE = Tree(9)
NOTE = str(TREE.note(5))
HISTORY = KeyHistory((LOG_KEY.public,))
FOREIGN = "— other AAAAAAA=\n"


def test_unknown_signatures_are_passed_over():
    assert open_note(Note.parse(NOTE + FOREIGN * 99), HISTORY, "it").size == 5


@pytest.mark.parametrize(
    ("note", "cause"),
    [
        (NOTE[:-1], "does not end in"),
        (NOTE + "\n", "does not end in"),
        (NOTE.replace("\n", "\r\n"), "control character"),
        (NOTE.replace("log", "l\udcffg"), "not UTF-8"),
        (NOTE.replace("—", "-"), "not a signature line"),
        (NOTE + "— a+b AAAAAAA=\n", "not a signature line"),
        (NOTE + "— a\u00a0b AAAAAAA=\n", "not a signature line"),
        (NOTE + "— other AAAAAA==\n", "not a signature line"),
        (NOTE + "— other AAAAAAB=\n", "base64"),
        (NOTE + "— other AAAAAAA\n", "base64"),
        (NOTE + FOREIGN * 100, "more than 100 signatures"),
        ("é" * 70_000 + NOTE, "more than 131,072 bytes"),
        ("x" * 5000 + NOTE, "in up to 4,096 bytes"),
        (NOTE.replace("\n5\n", "\n"), "not an origin, a size and a root"),
        (NOTE.replace("\n\n", "\n\nmore\n\n"), "not an origin, a size and a root"),
        (NOTE.replace("\n5\n", "\n5\nAAAA\n"), "32 bytes"),
        *((NOTE.replace("\n5\n", f"\n{size}\n"), "plain decimal") for size in ("05", "+5", " 5", "٥", "5_0", 2**63)),
    ],
    ids=lambda value: ascii(value[-12:]),
)
def test_a_malformed_note_is_refused(note, cause):
    with pytest.raises(InputError, match=cause):
        Note.parse(note).head()


@given(st.integers(0, len(NOTE) - 1), st.text(max_size=2))
def test_no_changed_note_opens(place, text):
    changed = NOTE[:place] + text + NOTE[place + 1 :]
    if changed != NOTE:
        with pytest.raises((InputError, VerificationError)):
            open_note(Note.parse(changed), HISTORY, "it")


def test_a_bad_signature_is_not_outweighed_by_a_good_one():
    with pytest.raises(VerificationError, match="was altered"):
        open_note(Note.parse(NOTE + str(TREE.note(6).signatures[0])), HISTORY, "it")


def test_each_key_signs_only_its_own_sizes():
    new = PrivateKey.generate("example.com/log")
    history = HISTORY.handed_over(LOG_KEY, new, 5, TREE.roots[5].hex())
    assert [open_note(note, history, "it").size for note in (TREE.note(5), TREE.note(6, new))] == [5, 6]
    for note, cause in (
        (TREE.note(6), "retired at 5"),
        (TREE.note(5, new), "not signed by the key that"),
        (TREE.note(5, PrivateKey.generate("other")), "of the log 'other'"),
    ):
        with pytest.raises(VerificationError, match=cause):
            open_note(note, history, "it")


def test_a_cosignature_covers_the_text_and_the_time():
    note, key = TREE.note(5), WitnessKey.parse(WITNESS)
    line = COSIGNER.cosign(note, 7_999)
    assert key.cosignature_on(Note(note.text, (line,))).time == 7000
    assert key.cosignature_on(note) is None
    for text, wrong in (
        (TREE.note(6).text, line),
        (note.text, line._replace(payload=(8).to_bytes(8) + line.payload[8:])),
        (note.text, line._replace(payload=line.payload[:-1])),
        (note.text, COSIGNER.cosign(note, 0)),
        (note.text, COSIGNER.cosign(note, 2**63)),
    ):
        with pytest.raises(VerificationError, match="the cosignature of"):
            key.cosignature_on(Note(text, (wrong,)))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (published_as(2), "its type is 2"),
        (published_as(1).replace("w1", "w2"), "mistyped"),
        (COSIGNER.secret_line(), "a private key"),
        (WITNESS.replace("w1", "w2"), "mistyped"),
        (WITNESS[:-1], "expected one line"),
        (WITNESS.replace("/w1", " w1"), "no space"),
    ],
)
def test_a_wrong_witness_key_is_refused_and_not_repeated(text, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        WitnessKey.parse(text)
    assert text[-20:] not in str(refusal.value)
    assert Cosigner.parse(COSIGNER.secret_line()).public == COSIGNER.public


def test_a_submission_is_read_strictly():
    body = TREE.submission(3, 7).encode()
    assert Submission.parse(body) == TREE.submission(3, 7)
    too_long = b"old 3\n" + (b"A" * 43 + b"=\n") * 64 + b"\n" + NOTE.encode()
    for wrong in (b"", body[1:], body.replace(b"old 3", b"old 03"), body.replace(b"=\n", b"\n", 1), too_long):
        with pytest.raises(InputError):
            Submission.parse(wrong)


def test_each_tile_has_one_path():
    assert Tile.parse("2/x004/x005/006.p/255") == (2, 4005006, 255)
    assert Tile.parse("entries/007") == (None, 7, 256)
    wrong = (
        "0/7 00/007 0/x000/007 0/001/007 0/x001 0/007/ 0/007.p/0 0/007.p/01 0/007.p/256 8/0/007 0/../007 0/٠٠٧ data/007"
    )
    assert [path for path in [*wrong.split(), "0/007\n", "0/" + "x001/" * 7 + "000"] if Tile.parse(path)] == []
