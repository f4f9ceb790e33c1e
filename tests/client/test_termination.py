"""`AuditHandler` in real processes that get SIGTERM."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import httpx
import pytest

from tallystick import Log
from tallystick.log.admin.credentials import create_credential
from tallystick.log.api import handle_of
from tests.helpers.serving import server_process, wait_for

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGTERM to catch")

APPLICATION = """
import asyncio, json, logging, os, sys, uvicorn
from tallystick.client import AuditHandler, Client, termination

termination.GRACE_SECONDS = 0.3
client = Client(**json.loads(os.environ["CLIENT"]))
logger, handler = logging.getLogger("app"), None

def attach():
    global handler
    logger.addHandler(handler := AuditHandler(client))
    logger.warning("started")

async def app(scope, receive, send):
    if scope["type"] == "lifespan":
        await receive()
        if handler is None:
            attach()
        await send({"type": "lifespan.startup.complete"})
        await receive()
        logger.warning("stopping")
        return await send({"type": "lifespan.shutdown.complete"})
    await asyncio.to_thread(logger.warning, scope["path"])
    if scope["path"] == "/flush":
        await asyncio.to_thread(handler.flush)
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body"})

if sys.argv[2] == "before":
    attach()
uvicorn.run(app, fd=int(sys.argv[1]))
"""


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def log(folder):
    with Log(folder) as log:
        yield log


@contextmanager
def application(client, when):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-c", APPLICATION, str(listener.fileno()), when]
        options = {"env": os.environ | {"CLIENT": json.dumps(client)}, "pass_fds": [listener.fileno()]}
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        with (
            subprocess.Popen(
                command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **options
            ) as process,
            httpx.Client(base_url=url, timeout=60, trust_env=False) as http,
        ):
            try:
                yield process, http
            finally:
                process.kill()


@pytest.mark.parametrize("when", ["before", "in the lifespan"])
def test_uvicorn_is_stopped_while_the_server_is_paused(log, folder, when):
    credential = create_credential(handle_of(log), "publisher", by="test").to_dict("default")
    paths = [f"/{number}" for number in range(20)]
    with (
        server_process(folder) as server,
        application({"url": server.url, "id": credential["id"], "secret": credential["secret"]}, when) as (app, http),
    ):
        http.get("/flush").raise_for_status()
        server.send_signal(signal.SIGSTOP)
        os.waitpid(server.pid, os.WUNTRACED)
        for path in paths:
            http.get(path).raise_for_status()
        app.terminate()
        lines = [line for line in app.communicate(timeout=60)[1].splitlines(True) if line.startswith('{"tallystick"')]
        assert app.returncode == -signal.SIGTERM
        assert [json.loads(line)["event"]["action"] for line in lines] == [*paths, "stopping"]
        server.send_signal(signal.SIGCONT)
        wait_for(lambda: log.count("action:/0"))  # The request that was waiting in the socket.
    command = [sys.executable, "-m", "tallystick", "--data", folder, "append", "--json", "-"]
    replayed = json.loads(subprocess.run(command, input="".join(lines), text=True, capture_output=True).stdout)
    assert replayed["present"] == 21 - replayed["events"] > 0
    events = sorted(log.scan("component:app"), key=lambda event: event.index)
    assert [event.values["action"] for event in events] == ["started", "/flush", *paths, "stopping"]


SCRIPT = """
import logging, logging.config, signal, sys, threading, time
from tallystick.client import AuditHandler

class Slow:
    def append(self, event, *, idempotency_key=None):
        raise NotImplementedError
    def append_many(self, events, *, idempotency_key=None):
        time.sleep(0.1)
        logging.getLogger("a.new.logger")  # This needs the lock that `logging.config` holds.
        print(*(event["action"] for event in events), flush=True)

def attach(**options):
    logging.getLogger("app").addHandler(AuditHandler(Slow(), **options))

def own(number, frame):
    print("own", flush=True)
    if callable(before):
        before(number, frame)

log, stop, before = logging.getLogger("app").warning, lambda: signal.raise_signal(signal.SIGTERM), None
"""


@pytest.mark.parametrize(
    ("steps", "printed", "status"),
    [
        ("attach(); log('a'); log('b'); stop(); print('survived')", "a b", -signal.SIGTERM),
        ("attach(catch_sigterm=False); print(signal.getsignal(15) is signal.SIG_DFL)", "True", 0),
        ("signal.signal(15, signal.SIG_IGN); attach(); print(signal.getsignal(15) is signal.SIG_IGN)", "True", 0),
        ("signal.signal(15, own); attach(); log('a'); stop(); log('b'); print('end')", "a own b end", 0),
        ("signal.signal(15, own); attach(); stop(); threading.Timer(0.05, log, 'b').start(); log('a')", "own a b", 0),
        ("attach(); before = signal.signal(15, own); log('a'); stop(); print('end')", "a own end", 0),
        ("attach(); log('a'); logging.config.dictConfig({'version': 1, 'disable_existing_loggers': False}); log('b')", "a b", 0),
    ],
)  # fmt: skip
def test_the_queue_is_delivered_and_the_application_decides_the_rest(steps, printed, status):
    ended = subprocess.run([sys.executable, "-c", SCRIPT + steps], capture_output=True, text=True, timeout=60)
    assert (ended.stdout.split(), ended.stderr, ended.returncode) == (printed.split(), "", status)
