"""What each released version stored still opens, whole. The keys and credentials here protect nothing."""

import gzip
import json
import shutil
from pathlib import Path

import pytest

from tallystick import EventFile, InputError, Log, verify
from tests.helpers.serving import serving

VERSIONS = sorted(path.parent for path in Path(__file__).parent.glob("*/key.txt"))

pytestmark = pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)


@pytest.mark.parametrize(("name", "entries"), [("export.jsonl", 14), ("group.jsonl", 4), ("proof.json", 1)])
def test_its_evidence_verifies(stored, name, entries):
    for since in (json.loads((stored / "checkpoint.json").read_text()), (stored / "note.txt").read_text()):
        with (stored / name).open("rb") as file:
            assert verify(file, key=(stored / "key.txt").read_text(), since=since).entries == entries


def test_its_sqlite_database_goes_on(stored, tmp_path):
    folder = shutil.copytree(stored / "data", tmp_path / "data")
    (folder / "log.db").write_bytes(gzip.decompress((stored / "sqlite.db.gz").read_bytes()))
    goes_on(stored, folder, None)
    credential = json.loads((stored / "credential.json").read_text())
    with serving(folder) as server:
        assert server.call(credential, "GET", "count").json() == {"count": 4}


def test_its_postgresql_database_goes_on(stored, tmp_path, cluster):
    folder, url = shutil.copytree(stored / "data", tmp_path / "data"), cluster.new_database()
    shutil.copy(stored / "postgresql.txt", folder)
    cluster.run(
        "psql", "-v", "ON_ERROR_STOP=1", url, input=gzip.decompress((stored / "postgresql.sql.gz").read_bytes())
    )
    goes_on(stored, folder, url)


def goes_on(stored, folder, url):
    key, since = (stored / "key.txt").read_text(), json.loads((stored / "proof.json").read_text())
    with Log(folder, database=url, create=False) as log:
        assert log.verify(key=key, since=since).entries == 14
        assert [event.to_dict() for event in log.scan()] == json.loads((stored / "events.json").read_text())
        assert [log.count(query) for query in ("東京", "actor.id:u-40", "artifact:sha256", "x" * 70)] == [1] * 4
        assert log.append({"action": "kept"}, idempotency_key="second").index == 6
        with EventFile(stored / "events.csv") as file:
            assert log.import_files([file])[0].skipped
        with pytest.raises(InputError, match="legal hold 'case-1'"):
            log.erase(actor="u-40", reason="r")
        log.append({"action": "later", "group.id": "acme"})
        assert log.erase(containing="Lindqvist", reason="r").events == 1
        assert log.verify(key=key, since=since).entries == 16
