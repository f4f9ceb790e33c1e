import json
import logging
from contextlib import closing
from pathlib import Path

import pytest

from tallystick import InputError, StorageError
from tallystick.client import AuditHandler
from tallystick.model.unconfirmed import Unconfirmed


class Unreliable:
    """A recorder whose every call fails, although an event named `arrives` is recorded."""

    def __init__(self, log):
        self.append = log.append
        self._log = log

    def append_many(self, events, *, idempotency_key=None):
        if events[0]["action"] == "arrives":
            self._log.append_many(events, idempotency_key=idempotency_key)
        raise StorageError("no answer")


def line(action, key="k", position=0):
    return Unconfirmed(error="e", idempotency_key=key, position=position, event={"action": action}).line()


def actions(log):
    return [event.values["action"] for event in sorted(log.scan(), key=lambda event: event.index)]


def test_a_failure_file_is_replayed_as_it_is_and_only_once(log, run, capsys):
    logger = logging.Logger("app")
    with closing(AuditHandler(Unreliable(log), failure_file="failed.jsonl", block=True)) as handler:
        logger.addHandler(handler)
        logger.info("arrives")
        logger.info("lost", extra={"actor": 17, "text": " é\n", "empty": "", "changes": {"a": [1, 2]}})
    [notice] = capsys.readouterr().err.splitlines()
    file = Path("failed.jsonl")
    assert (notice.endswith(f"tallystick append {file.absolute()}"), file.stat().st_mode & 0o777) == (True, 0o600)
    assert run("append failed.jsonl").stdout == "Recorded 1 event; the log had 1 already.\n"
    assert [event.values for event in log.scan()][::-1] == [
        json.loads(text)["event"] for text in file.read_text().splitlines()
    ]
    log.erase(actor="17", reason="request")
    assert json.loads(run("append failed.jsonl --json").stdout)["present"] == 2
    assert (actions(log), log.count("actor.id:17")) == (["arrives", "lost"], 0)


def test_a_failure_file_that_cannot_be_written(log, tmp_path, capsys):
    for path in (tmp_path, tmp_path / "absent/failed.jsonl"):
        with pytest.raises(InputError, match="failure_file"):
            AuditHandler(log, failure_file=path)
    with closing(AuditHandler(Unreliable(log), failure_file=tmp_path / "later")) as handler:
        (tmp_path / "later").mkdir()
        handler.handle(logging.makeLogRecord({"msg": "lost", "name": "app", "levelno": logging.INFO}))
    assert json.loads(capsys.readouterr().err)["event"]["action"] == "lost"


def test_mixed_and_repeated_lines_are_put_together_again(log, run):
    log.append_many([{"action": "a"}, {"action": "b"}], idempotency_key="k")
    released = '{"tallystick": "event not confirmed", "error": "e", "event": {"action": "d"}}\n'
    Path("f").write_text(line("b", position=1) + line("c", "other") + "\n" + line("a") + line("a") + released)
    assert run("append f").stdout == "Recorded 2 events; the log had 2 already.\n"
    assert actions(log) == ["a", "b", "c", "d"]


def test_a_bad_line_is_named_and_stops_no_other(log, run):
    log.append({"action": "first"}, idempotency_key="used")
    lines = [line("a"), line("tallystick.own", "1"), line("other", "used"), line("z"), "[" * 10**5 + "\n"]
    Path("f").write_text("".join(lines) + line("b", "2") + line("cut", "3")[:-9])
    result = run("append f", status=2)
    assert sorted(note[:9] for note in result.stderr.splitlines()) == [f"f, line {n}" for n in (2, 3, 4, 5, 7)]
    assert (actions(log), "Refused 5 lines" in result.stdout) == (["first", "a", "b"], True)


def test_it_is_not_mixed_with_an_import(log, run):
    Path("f").write_text(line("a"))
    Path("g").write_text('{"action": "b"}')
    assert "apart from other files" in run("append g f", status=2).stderr
    run("append f --map action=event.action")
    assert [event.values["fields.error"] for event in log.scan()] == ["e"]
