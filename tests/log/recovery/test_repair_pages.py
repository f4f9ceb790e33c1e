"""A repair of a database whose pages were zeroed, and one that is interrupted."""

import json
import os
import shutil
from contextlib import closing

import apsw
import pytest

from tallystick import Log
from tallystick.log.recovery import repair
from tallystick.log.state.rollback_guard import RollbackGuard
from tests.helpers.postgres import find_programs, running_cluster
from tests.helpers.restoring import failing_at
from tests.helpers.support import EVENTS, export_lines, exported, require, sql

PAGE = 4096


@pytest.fixture
def own_cluster(folder, monkeypatch):
    require(find_programs(), "PostgreSQL")
    with running_cluster() as cluster:
        monkeypatch.setenv("TALLYSTICK_DATABASE_URL", cluster.new_database())
        yield cluster


def fill(folder, run):
    """Make a closed log with a backup `b` and a later export `e`, and return its entries."""
    with Log(folder, database=os.environ.get("TALLYSTICK_DATABASE_URL")) as log:
        log.append_many(EVENTS * 30, idempotency_key="k")
        run("backup b")
        log.erase(actor="u-40", reason="asked")
        log.append_many([*EVENTS * 10, {"action": "long", "description": "word " * 3000}])
        run("export -o e")
        return export_lines(log)[1:]


def zero(path, page):
    with path.open("r+b") as file:
        file.seek((page - 1) * PAGE)
        file.write(bytes(PAGE))


def pages(folder, where="1"):
    """Return one page of each kind, of each table and index."""
    with closing(apsw.Connection(str(folder / "log.db"))) as db:
        assert db.execute("PRAGMA page_size").get == PAGE
        return db.execute(f"SELECT name, min(pageno) FROM dbstat WHERE {where} GROUP BY name, pagetype").fetchall()


@pytest.mark.sqlite_only
def test_any_zeroed_page_is_mended(folder, run, tmp_path):
    before, sound = fill(folder, run), shutil.copytree(folder, tmp_path / "sound")
    for name, page in pages(folder):
        shutil.rmtree(folder)
        zero(shutil.copytree(sound, folder) / "log.db", page)
        assert json.loads(run("repair --from b --from e --json").stdout)["repaired"], name
        with Log(folder) as log:
            assert export_lines(log)[1 : len(before) + 1] == before, name
            assert len(log.verify().repairs) == 1, name


@pytest.mark.sqlite_only
def test_the_rows_below_a_zeroed_inner_page_need_no_copy(folder, run):
    before = fill(folder, run)
    [(_, page)] = pages(folder, "name = 'entries_1' AND pagetype = 'internal'")
    zero(folder / "log.db", page)
    run("repair")
    with Log(folder) as log:
        assert export_lines(log)[1 : len(before) + 1] == before


@pytest.mark.sqlite_only
def test_another_logs_damage_still_shows_after_a_repair(folder, run):
    fill(folder, run)
    with Log(folder, name="other") as other:
        other.append_many(EVENTS * 30)
    run("export --log other -o o")
    for _, page in pages(folder, "name IN ('entries_1', 'entries_2') AND pagetype = 'leaf'"):
        zero(folder / "log.db", page)
    run("repair --from e")
    run("verify --log other", 1)
    run("repair --log other --from o")
    run("verify --log other")
    run("verify")


@pytest.mark.sqlite_only  # It has a cluster of its own.
@pytest.mark.parametrize("filler", [b"\0", b"\xab"])
def test_ruined_pages_of_postgresql_are_mended(own_cluster, run, folder, filler):
    before, url = fill(folder, run), os.environ["TALLYSTICK_DATABASE_URL"]
    tables = ["entries_1_0", "nodes_1", "tenants_1"]
    files = [own_cluster.sql(url, "SELECT pg_relation_filepath(?::regclass)", (table,))[0][0] for table in tables]
    own_cluster.sql(url, "CHECKPOINT")
    own_cluster.crash()
    for name in files:
        with (own_cluster.data / name).open("r+b") as file:
            file.write(filler * 8192)
    own_cluster.start()
    run("verify", 1)
    run("repair --from e")
    with Log(folder, database=url) as log:
        assert export_lines(log)[1 : len(before) + 1] == before


@pytest.mark.both_stores
@pytest.mark.parametrize(
    ("owner", "step", "after"),
    [
        (repair, "sign_head", True),
        (RollbackGuard, "begin_restoring", True),
        (RollbackGuard, "end_restoring", False),
        (repair, "discard_retired", False),
    ],
)
def test_an_interrupted_repair_is_finished_by_running_it_again(folder, run, owner, step, after):
    with Log(folder) as log:
        log.append_many(EVENTS)
    sql(folder, "DELETE FROM entries_1 WHERE idx = 1")
    command = "repair --drop-unrecoverable --new-origin audit.example.com/second --yes"
    with failing_at(owner, step, after=after):
        run(command, 130)
    run(command)
    with Log(folder) as log:
        log.append(EVENTS[0])
        assert (len(log.verify().breaks), b"Lindqvist" in exported(log)) == (1, True)
    assert not list(folder.glob(".tallystick-*"))
