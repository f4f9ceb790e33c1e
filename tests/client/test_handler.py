import json
import logging
import os
import subprocess
import sys
import threading
import uuid
from contextlib import ExitStack, closing
from datetime import UTC, datetime

import pytest

from tallystick import InputError, Log, VerificationError
from tallystick.client import AsyncClient, AuditHandler, handler
from tallystick.client.log_records import event_from
from tests.client.proxy import Held, Reply, edited, lost, status


@pytest.fixture
def kind():
    return "sync"


@pytest.fixture
def failures():
    return []


@pytest.fixture
def attach(connect, failures):
    """Returns a handler, and a logger that leads to it."""
    with ExitStack() as stack:

        def attach(logger=None, client=None, **options):
            options = {"on_failure": lambda event, error: failures.append((event["action"], error))} | options
            audit = stack.enter_context(closing(AuditHandler(client or connect(), **options)))
            logger = logger or logging.Logger("app")
            logger.addHandler(audit)
            stack.callback(logger.removeHandler, audit)
            return audit, logger

        yield attach


def actions(log):
    return [event.values["action"] for event in sorted(log.scan("component:app"), key=lambda event: event.index)]


def counts(audit):
    return audit.recorded, audit.failed, audit.pending


def hold(proxy, logger):
    """Keep the handler's thread waiting for the answer to one event."""
    proxy.then(held := Held())
    logger.info("first")
    assert held.answered.wait(30)
    return held


@pytest.mark.parametrize(
    ("message", "arguments", "extra", "expected"),
    [
        ("user.login", (), {}, {"action": "user.login"}),
        ("%s left", ("Ida",), {}, {"action": "%s left", "description": "Ida left"}),
        ("Ida left", (), {"action": "user.logout"}, {"action": "user.logout", "description": "Ida left"}),
        ({"action": "a", "actor": {"id": 7}}, (), {"crud": "r"}, {"action": "a", "actor.id": "7", "crud": "r"}),
        ("a", (), {"actor": 17, "group.id": "g", "target": None}, {"action": "a", "actor.id": "17", "group.id": "g"}),
        ("a", (), {"actor": {"email": "i@x"}}, {"action": "a", "actor.fields.email": "i@x"}),
        ("a", (), {"is_failure": False, "_private": 1}, {"action": "a", "is_failure": "false"}),
        ("a", (), {"n": 1.5, "tags": ["é", uuid.UUID(int=0)], "fields": {"at": datetime(2026, 1, 1, tzinfo=UTC)}},
         {"action": "a", "fields.n": "1.5", "fields.tags": f'["é", "{uuid.UUID(int=0)}"]', "fields.at": "2026-01-01T00:00:00+00:00"}),
        ("a", (), {"artifacts": [{"name": "f", "digest": {"sha256": "ab"}}]},
         {"action": "a", "artifacts.0.name": "f", "artifacts.0.digest.sha256": "ab"}),
    ],
)  # fmt: skip
def test_a_record_as_an_event(message, arguments, extra, expected):
    record = logging.Logger("app").makeRecord("app", logging.INFO, "", 0, message, arguments, None, extra=extra)
    logging.Formatter("%(asctime)s").format(record)
    record.created = 0
    always = {"created": "1970-01-01T00:00:00+00:00", "component": "app", "metadata.level": "INFO"}
    assert event_from(record, None) == always | expected


def test_levels_filters_formatters_and_exceptions_work_as_usual(attach, log):
    audit, logger = attach(level="INFO", block=True)
    audit.addFilter(lambda record: record.msg != "unwanted")
    audit.setFormatter(logging.Formatter("%(levelname)s %(message)s"))
    logger.debug("detail")
    logger.info("unwanted")
    logger.error("refund", exc_info=KeyError("card"))
    [event] = log.scan("component:app")
    assert event.values["description"].startswith("ERROR refund")
    assert (event.values["is_failure"], event.values["metadata.exception"]) == ("true", "KeyError: 'card'")


def test_logging_does_not_wait_and_events_go_in_batches_in_order(attach, log, proxy):
    audit, logger = attach()
    held = hold(proxy, logger)
    proxy.then(lost)
    for number in range(50):
        logger.info(str(number))
    assert counts(audit) == (0, 0, 51)
    held.release()
    audit.flush()
    assert (counts(audit), len(proxy.seen)) == ((51, 0, 0), 3)
    assert actions(log) == ["first", *map(str, range(50))]


def test_a_full_queue_is_reported(attach, log, proxy, failures, monkeypatch):
    monkeypatch.setattr(handler, "MAX_QUEUED_BYTES", 1000)
    audit, logger = attach(capacity=2)
    held = hold(proxy, logger)
    logger.info("large", extra={"text": "x" * 800})
    logger.info("second")
    logger.info("third")
    held.release()
    audit.flush()
    logger.info("room again", extra={"text": "x" * 800})
    audit.close()
    assert [(action, str(error)) for action, error in failures] == [
        (action, "the handler's queue is full") for action in ("large", "third")
    ]
    assert (actions(log), counts(audit)) == (["first", "second", "room again"], (3, 2, 0))


def test_what_cannot_be_an_event_goes_to_standard_error(attach, capsys):
    class Unprintable:
        def __repr__(self):
            raise RuntimeError("no")

    audit, logger = attach(on_failure=None)
    logger.info("%d", "seven")
    logger.info("a\n\x1b\ud800")
    logger.info("a", extra={"crud": "x"})
    logger.info("a", extra={"actor": "u-1", "actor.id": "u-2"})
    logger.info("a", extra={"thing": Unprintable()})
    audit.close()
    logger.info("late")
    lines = [json.loads(line) for line in capsys.readouterr().err.splitlines()]
    assert [line["event"]["action"] for line in lines] == ["%d", "a\n\x1b\ud800", "a", "a", "a", "late"]
    for line, reason in zip(
        lines, ["TypeError", "surrogate", "'crud'", "twice", "RuntimeError", "closed"], strict=True
    ):
        assert reason in line["error"]
    assert counts(audit) == (0, 6, 0)


def test_one_refused_event_does_not_take_its_batch_with_it(attach, log, proxy, failures):
    audit, logger = attach()
    held = hold(proxy, logger)
    proxy.then(*[lambda request: Reply(413) if b"poison" in request.body else request.forward()] * 30)
    for action in [*"abcde", "poison", *"fgh"]:
        logger.info(action)
    held.release()
    audit.flush()
    assert (actions(log), counts(audit)) == (["first", *"abcdefgh"], (9, 1, 0))
    assert [(action, type(error)) for action, error in failures] == [("poison", InputError)]


def test_an_outage_and_a_bad_proof_are_reported(attach, connect, proxy, failures):
    audit, logger = attach(client=connect(retries=0), block=True)
    proxy.then(status(503), edited(lambda answer: answer[0].pop("proof")))
    for action in ("down", "forged", "fine"):
        logger.info(action)
    (_, down), (_, forged) = failures
    assert down.idempotency_key == proxy.keys()[0]
    assert isinstance(forged, VerificationError)
    assert counts(audit) == (1, 2, 0)


def test_close_reports_what_it_could_not_wait_for_once(attach, proxy, failures):
    audit, logger = attach(timeout=0.01)
    held = hold(proxy, logger)
    logger.info("second")
    audit.close()
    held.release()
    audit._thread.join()
    assert [(action, error.may_be_recorded) for action, error in failures] == [("first", True), ("second", False)]
    assert counts(audit) == (0, 2, 0)


def test_a_stuck_callback_does_not_hide_the_rest(attach, proxy):
    def report(event, error):
        reported.append(event["action"])
        if event["action"] == "a":
            stuck.set()
            freed.wait(30)

    reported, stuck, freed = [], threading.Event(), threading.Event()
    audit, logger = attach(on_failure=report, timeout=0.01)
    held = hold(proxy, logger)
    proxy.then(status(403))
    for action in "abc":
        logger.info(action)
    held.release()
    assert stuck.wait(30)
    audit.close()
    assert reported == ["a", "b", "c"]
    freed.set()


def test_it_cannot_loop(attach, log, proxy, caplog, capsys):
    def complain(event, error):
        logging.getLogger("app").error("lost an event")
        raise RuntimeError("the callback broke")

    caplog.set_level(logging.DEBUG)
    audit, _ = attach(logging.getLogger(), on_failure=complain, block=True)
    proxy.then(status(403))
    logging.getLogger("app").info("refused")
    logging.getLogger("app").info("fine")
    assert {"httpx", "httpcore.http11"} <= {record.name for record in caplog.records}
    assert (actions(log), counts(audit)) == (["fine"], (1, 1, 0))
    line = json.loads(capsys.readouterr().err)
    assert (line["event"]["action"], line["on_failure"]) == ("refused", "RuntimeError: the callback broke")


def test_mistaken_settings_are_refused(client):
    for arguments in [
        {"capacity": 0},
        {"timeout": -1},
        {"client": []},
        {"client": AsyncClient("http://localhost", id="a", secret="b")},
    ]:
        with pytest.raises(InputError):
            AuditHandler(**{"client": client} | arguments)


SCRIPT = """
import json, logging, multiprocessing, sys
from tallystick.client import AuditHandler, Client

def attach(name, url):
    logging.getLogger(name).addHandler(AuditHandler(Client(url, **json.loads(sys.argv[3]), retries=99), timeout=float(name == "app") * 30))
    return logging.getLogger(name)

logging.getLogger().setLevel(logging.DEBUG)
app, down = attach("app", sys.argv[1]), attach("down", sys.argv[2])
app.info("connected")
app.handlers[0].flush()
app.info("before the fork")
down.info("unheard")
child = multiprocessing.get_context("fork").Process(target=lambda: (app.info("child"), down.info("unheard child")))
child.start()
app.info("beside the child")
child.join()
app.info("at exit")
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_nothing_is_lost_or_doubled_by_a_fork_or_at_exit(server, admin, log, nowhere):
    options = json.dumps({name: admin[name] for name in ("id", "secret", "log")} | {"key": log.public_key})
    command = [sys.executable, "-W", "ignore", "-c", SCRIPT, server.url, nowhere, options]
    errors = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stderr
    assert sorted(actions(log)) == ["at exit", "before the fork", "beside the child", "child", "connected"]
    assert [json.loads(line)["event"]["action"] for line in errors.splitlines()] == ["unheard child", "unheard"]


WITH_A_LOG = """
import logging, sys
from tallystick import Log
from tallystick.client import AuditHandler

logger = logging.getLogger("app")
logger.addHandler(AuditHandler(Log(sys.argv[1])))
for number in range(2000):
    logger.warning("at exit")
"""


def test_a_log_gets_what_is_queued_at_exit(tmp_path):
    ended = subprocess.run([sys.executable, "-c", WITH_A_LOG, tmp_path], capture_output=True, text=True, check=True)
    with Log(tmp_path, create=False) as log:
        assert (ended.stderr, log.count("component:app")) == ("", 2000)


def test_what_a_logs_driver_logs_is_not_recorded(attach, log, monkeypatch):
    def append_many(events, **options):
        logger.warning("committing")
        return real(events, **options)

    real = log.append_many
    monkeypatch.setattr(log, "append_many", append_many)
    audit, logger = attach(client=log)
    logger.warning("one")
    audit.close()
    assert (actions(log), counts(audit)) == (["one"], (1, 0, 0))
