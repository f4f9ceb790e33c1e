"""One server for a module's tests of the viewer, behind which each test puts a log of its own."""

import io
import threading
from contextlib import ExitStack, closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect

from tallystick.log.folder import Location
from tallystick.server.hosting import Config, Host
from tests.helpers.serving import serving
from tests.helpers.stores import database_of

ROWS = "#rows tr[data-id]"

expect.set_options(timeout=20_000)


class _EmptyPage(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("content-type", "text/html")
        self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def another_origin():
    with ThreadingHTTPServer(("127.0.0.1", 0), _EmptyPage) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class Site:
    """`vendor` is an origin that may embed the viewer."""

    def __init__(self, server, vendor, hosts):
        self.server, self.vendor, self._hosts = server, vendor, hosts

    def mount(self, folder):
        """Serve this folder's log from now on, as if the server had been restarted on it."""
        host = self._hosts.enter_context(closing(Host(Config(location=Location(folder, database_of(folder))))))
        self.server.host.logs = {"default": host.open("default")}

    def open(self, page, query="", **link):
        page.goto(self.server.link(**link).replace("#", f"{query}#"))


@pytest.fixture(scope="module")
def shared_site(tmp_path_factory):
    with (
        ExitStack() as hosts,
        another_origin() as vendor,
        serving(tmp_path_factory.mktemp("site") / "data", embed_origins=(vendor,)) as server,
    ):
        own = server.host.logs
        yield Site(server, vendor, hosts)
        server.host.logs = own


@pytest.fixture
def site(shared_site, log, folder):
    """Serves the `log` fixture."""
    shared_site.mount(folder)
    return shared_site


def poll(page):
    """Make the page ask for news now, as it does when its connection is back."""
    page.evaluate("dispatchEvent(new Event('online'))")


def expect_actions(page, *actions):
    expect(page.locator(f"{ROWS} .action button")).to_have_text(list(actions))


def expect_verified(page):
    expect(page.locator("#verdict strong")).to_have_text("Verified")
    expect(page.locator("#alarm")).to_be_hidden()


def expect_failure(page, text):
    expect(page.locator("#alarm")).to_be_visible()
    expect(page.locator("#alarm")).to_contain_text(text)
    expect(page.locator("#verdict strong")).to_have_text("Verification failed")


def download(page, button):
    with page.expect_download() as started:
        page.get_by_role("button", name=button, exact=True).click()
    return io.BytesIO(started.value.path().read_bytes())
