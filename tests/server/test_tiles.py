"""Tiles, and with them notes and proofs, beside Go's sumdb packages."""

import json
import subprocess
from pathlib import Path

import pytest

from tallystick.evidence import merkle
from tallystick.evidence.cosignatures import WitnessKey
from tallystick.evidence.handovers import KeyHistory
from tallystick.evidence.keys import PublicKey
from tallystick.evidence.notes import Note, encode_base64, open_note
from tallystick.log.api import handle_of
from tests.helpers.serving import serving
from tests.helpers.support import built_go_peer
from tests.helpers.witnesses import WITNESS, Tree, cosign


@pytest.fixture(scope="module")
def go(tmp_path_factory):
    program = built_go_peer(Path(__file__).with_name("sumdb_peer.go"), tmp_path_factory.mktemp("go"))

    def go(command, **request):
        result = subprocess.run([program, command], input=json.dumps(request), capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    return go


def test_go_reads_our_notes_and_we_read_its(go, log, receipts):
    text = Tree(3).note(3).text.replace("example.com/log", "exämple.com/日誌") + "an extension\n"
    ours = {"key": log.public_key, "privateKey": handle_of(log).keys.signing.secret_line(), "witnessKey": WITNESS}
    theirs = go("notes", **ours, cosigned=cosign(log).note, text=text)
    assert (theirs["verified"], theirs["resigned"]) == (2, log.checkpoint_note())
    note = Note.parse(theirs["note"])
    assert open_note(note, KeyHistory((PublicKey.parse(theirs["key"]),)), "it").size == 3
    assert WitnessKey.parse(theirs["witnessKey"]).cosignature_on(note).time == 1_700_000_000_000


def test_go_rebuilds_the_tree_from_tiles_and_agrees_on_proofs(go, log, folder):
    log.append_many([{"action": "a", "actor.id": f"u-{number % 9}"} for number in range(530)])
    log.erase(actor="u-1", reason="request 1")
    with handle_of(log).store.reading() as view:
        proofs = [
            {
                "Index": index,
                "Inclusion": list(map(encode_base64, merkle.prove_inclusion(index, 531, view.node))),
                "Consistency": list(map(encode_base64, merkle.prove_consistency(index + 1, 531, view.node))),
            }
            for index in (0, 2, 254, 255, 256, 300, 511, 512, 529, 530)
        ]
    with serving(folder, tiles=True) as server:
        request = {"key": log.public_key, "tiles": f"{server.url}/tiles/default/"}
        theirs = go("tiles", **request, proofs=proofs)
        assert theirs["proofs"] == proofs
        assert theirs["tiles"] >= 4
        with pytest.raises(AssertionError, match="invalid transparency proof"):
            go("tiles", **request, proofs=[proofs[0] | {"Index": 1}])


def test_tiles_are_off_by_default(server, receipts):
    assert server.http.get("/tiles/default/checkpoint").status_code == 404
    assert server.http.get("/tiles/default/tile/0/000.p/5").status_code == 404


def test_only_what_cannot_change_may_be_cached(log, folder, receipts):
    def answer(path):
        response = server.http.get(f"/tiles/{path}")
        return response.status_code, response.headers["content-type"], response.headers["cache-control"]

    with serving(folder, tiles=True) as server:
        assert answer("default/checkpoint") == (200, "text/plain; charset=utf-8", "no-cache")
        for path in ("0/000.p/5", "0/000.p/1", "entries/000.p/5"):
            forever = "public, max-age=31536000, immutable"
            assert answer(f"default/tile/{path}") == (200, "application/octet-stream", forever)
        assert b"u-17" not in server.http.get("/tiles/default/tile/entries/000.p/5").content
        absent = ["", "0/000", "0/000.p/6", "entries/000.p/6", "1/000.p/1", "99/000", "0/%3000.p/1", "0/000.p/1%0A"]
        for path in ("other/checkpoint", "default/checkpoint%0A", *(f"default/tile/{path}" for path in absent)):
            assert answer(path) == (404, "application/problem+json", "no-store"), path
        signed = handle_of(log).keys.guard.read_mark()
        for another_history in ({"size": 6}, {"root": "0" * 64}):
            handle_of(log).keys.guard.replace(signed._replace(**another_history))
            assert answer("default/checkpoint")[0] == answer("default/tile/0/000.p/5")[0] == 503
