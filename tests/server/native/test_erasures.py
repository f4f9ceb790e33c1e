import pytest

from tallystick.server.native import erasures
from tests.serving import wait_for
from tests.support import folder_bytes


@pytest.fixture
def erase(receipts, server):
    admin = server.credential("admin")

    def erase(status=200, key=None, **body):
        headers = {"Idempotency-Key": key} if key else {}
        return server.call(
            admin, "POST", "erasures", json={"reason": "r"} | body, headers=headers, status=status
        ).json()

    erase.name = f"credential:{admin['id']}"
    return erase


def test_a_preview_changes_nothing_and_the_erasure_is_real(erase, log, folder):
    preview = erase(containing="Lindqvist", dry_run=True)
    assert (preview["events"], len(preview["examples"]), log.count("Lindqvist")) == (2, 2, 2)
    done = erase(containing="Lindqvist", by="privacy team")
    assert (done["values"], done["complete"]) == ({"actor.name": 1, "description": 1}, True)
    assert log.get(done["entries"][0]).values["by"] == f"privacy team ({erase.name})"
    assert b"lindqvist" not in folder_bytes(folder).lower()


def test_a_retry_erases_nothing_that_came_later(erase, log):
    first = erase(actor="u-17", key="k")
    log.append({"action": "again", "actor.id": "u-17"})
    retry = erase(actor="u-17", key="k")
    assert (retry["entries"], retry["events"], log.count("actor.id:u-17")) == (first["entries"], 0, 1)
    assert erase(409, actor="u-40", key="k")["code"] == "idempotency_conflict"
    assert log.count("actor.id:u-40") == 1


def test_a_reader_in_the_way_is_reported_and_the_server_finishes_later(erase, log, server, folder, monkeypatch):
    monkeypatch.setattr(erasures, "_PURGE_SECONDS", 0)
    reading = log.scan()
    next(reading)
    assert erase(202, containing="Lindqvist")["complete"] is False
    reading.close()
    wait_for(lambda: b"Lindqvist" not in folder_bytes(folder))


def test_bad_erasures(erase):
    assert "exactly one" in erase(400)["detail"]
    assert "unknown field `actors`" in erase(400, actors="u-17")["detail"]
    erase(404, actor="u-17", group="nobody")
