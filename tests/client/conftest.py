"""One server for all these tests, with a new log for each. `connect` makes a `Client`, and then an `AsyncClient`."""

import asyncio
import inspect
import itertools
import socket
import threading
from contextlib import ExitStack, closing

import pytest

from tallystick import Log
from tallystick.client import AsyncClient, Client, calling
from tests.client.proxy import proxying
from tests.helpers.serving import serving

_numbers = itertools.count()


class Driven:
    """An `AsyncClient` behind blocking calls. Calls from several threads become tasks of one loop."""

    def __init__(self, client, loop):
        self._client, self._loop = client, loop

    def __getattr__(self, name):
        member = getattr(self._client, name)
        if inspect.isasyncgenfunction(member):
            return lambda *args, **kwargs: self._wait(_listed(member(*args, **kwargs)))
        if inspect.iscoroutinefunction(member):
            return lambda *args, **kwargs: self._wait(member(*args, **kwargs))
        return member

    def close(self):
        self.aclose()

    def _wait(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()


async def _listed(events):
    return [event async for event in events]


@pytest.fixture(scope="session")
def loop():
    with closing(asyncio.new_event_loop()) as loop:
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        yield loop
        loop.call_soon_threadsafe(loop.stop)
        thread.join()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("served") / "data") as served:
        yield served


@pytest.fixture(scope="module")
def running_proxy():
    with proxying() as proxy:
        yield proxy


@pytest.fixture
def proxy(running_proxy, server):
    running_proxy.reset(server.url)
    return running_proxy


@pytest.fixture
def admin(server):
    return server.credential("admin", log=f"log-{next(_numbers)}")


@pytest.fixture
def folder(server):
    return server.host.config.location.folder


@pytest.fixture
def log(folder, admin):
    """The same log, in this process. Entry 0 records the making of `admin`."""
    with Log(folder, name=admin["log"], create=False) as log:
        yield log


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(calling, "FIRST_PAUSE", 0.001)


@pytest.fixture(params=["sync", "async"])
def kind(request):
    return request.param


@pytest.fixture
def connect(kind, loop, proxy, admin, log):
    with ExitStack() as stack:

        def connect(url=proxy.url, **options):
            options = {name: admin[name] for name in ("id", "secret", "log")} | {"key": log.public_key} | options
            client = Client(url, **options) if kind == "sync" else Driven(AsyncClient(url, **options), loop)
            return stack.enter_context(closing(client))

        yield connect


@pytest.fixture
def client(connect):
    return connect()


@pytest.fixture
def nowhere():
    """The URL of a port that is ours, and refuses connections."""
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{unheard.getsockname()[1]}"
