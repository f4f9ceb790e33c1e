"""Real servers on loopback, and clients for them."""

import re
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx

from tallystick.http.running import listen, url_of
from tallystick.log.admin.credentials import create_credential
from tallystick.log.folder import Location
from tallystick.log.state.grants import Grant, expiry_in, link_url
from tallystick.log.state.settings import Settings
from tallystick.schemes.escher import Credentials, EscherProfile
from tallystick.schemes.escher.httpx import EscherAuth
from tallystick.server.app import Server
from tallystick.server.hosting import Config, Host
from tallystick.server.limits import Limits
from tests.helpers.stores import database_of

ESCHER = EscherProfile("tallystick/v1/escher_request")


def signing(credential):
    """httpx authentication for a credential as `token create --json` prints it."""
    return EscherAuth(Credentials(credential["id"], credential["secret"]), ESCHER)


def wait_for(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


@dataclass
class Served:
    """A server in a thread of this process. Its `http` sends nothing that it is not given."""

    url: str
    host: Host
    http: httpx.Client

    def credential(self, role, *, log="default", **options):
        """As `token create --json` prints it. Making it adds an event to that log, which is made if need be."""
        hosted = self.host.open(log, create=True)
        return create_credential(hosted.handle, role, by="test", **options).to_dict(log)

    def link(self, *, log="default", role="reader", seconds=3600, **options):
        grant = Grant(log=log, role=role, expires=expiry_in(seconds), **options)
        hosted = self.host.open(log)
        return link_url(hosted.keys, hosted.refresh() if grant.actor else Settings(), self.url, grant)

    def call(self, who, method, path, *, status=None, headers=None, **options):
        """Call the native API as a credential or a link. A path without a first slash is below the default log."""
        if isinstance(who, str):
            headers = {"Authorization": f"Bearer {who.partition('#')[2]}", **(headers or {})}
        elif who is not None:
            options["auth"] = signing(who)
        path = path if path.startswith("/") else f"/v1/logs/default/{path}".rstrip("/")
        response = self.http.request(method, path, headers=headers, **options)
        assert response.status_code == status if status else response.is_success, response.text
        return response


@contextmanager
def serving(folder, *, limits=None, **config):
    """`limits` overrides members of `Limits`. Failed authentication is not throttled unless it says so."""
    location = Location(Path(folder), database_of(folder))
    config = Config(location=location, limits=Limits(**{"failures": 10**6, **(limits or {})}), **config)
    with listen("127.0.0.1", 0) as listener, closing(Host(config)) as host:
        host.open(config.home, create=True)
        url, ready = url_of(listener), threading.Event()
        server = Server(host, ready=ready.set)
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            assert ready.wait(30)
            with httpx.Client(base_url=url, timeout=60, trust_env=False, verify=False) as http:
                yield Served(url, host, http)
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def server_process(folder, *options, stderr=subprocess.DEVNULL, **popen):
    """`tallystick serve` itself. The process gets `url`, and `banner` with all that it printed up to then."""
    command = [sys.executable, "-m", "tallystick", "--data", folder, "serve", "--port", "0", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, text=True, **popen) as process:
        try:
            process.banner = ""
            while not (listening := re.search(r"Listening on (\S+)\n", process.banner)):
                line = process.stdout.readline()
                assert line, "the server ended before it listened"
                process.banner += line
            process.url = listening[1]
            yield process
        finally:
            process.kill()
