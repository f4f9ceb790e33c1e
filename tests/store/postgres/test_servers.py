"""Two server processes, each with its own copy of the data folder, on one database."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace
from unittest.mock import Mock

import httpx
import pytest

from tallystick import Log
from tallystick.log.admin.credentials import create_credential
from tallystick.log.api import handle_of
from tallystick.schemes.escher import Credentials, Request, sign
from tallystick.server.expiry import forget_signatures
from tests.helpers.serving import ESCHER, Served, server_process
from tests.helpers.stores import database_of, kept_in

pytestmark = pytest.mark.postgres_only


@pytest.fixture(scope="module")
def pair(tmp_path_factory, request):
    with ExitStack() as stack:
        folder = stack.enter_context(kept_in("postgres", tmp_path_factory.mktemp("pair") / "one", request))
        log = stack.enter_context(Log(folder))
        admin = create_credential(handle_of(log), "admin", by="test").to_dict("default")
        servers = []
        for own in (folder, shutil.copytree(folder, folder.with_name("two"))):
            process = stack.enter_context(server_process(own, "--database", database_of(folder)))
            # As behind a load balancer, they answer to one name.
            http = httpx.Client(base_url=process.url, headers={"host": "audit.test"}, timeout=60, trust_env=False)
            servers.append(Served(process.url, None, stack.enter_context(http)))
        yield log, admin, servers


def test_one_order_and_each_key_once_whichever_server_is_asked(pair):
    log, admin, servers = pair

    def post(number):
        event, key = {"action": f"a{number // 2}", "group": {"id": f"g{number // 14}"}}, f"key {number // 2}"
        return servers[number % 2].call(admin, "POST", "events", json=event, headers={"idempotency-key": key}).json()

    start = log.checkpoint()["size"]
    with ThreadPoolExecutor(8) as threads:
        receipts = list(threads.map(post, range(120)))
    assert receipts[::2] == receipts[1::2]
    assert sorted(receipt["index"] for receipt in receipts[::2]) == list(range(start, start + 60))
    one, two = (server.call(admin, "GET", "checkpoint").json() for server in servers)
    assert (one, log.verify().entries) == (two, start + 60)


def test_a_request_that_one_server_took_is_a_replay_to_the_other(pair):
    _, admin, (one, two) = pair
    request = Request.from_url("POST", "http://audit.test/v1/logs/default/events", [], b'{"action": "once"}')
    headers = sign(request, Credentials(admin["id"], admin["secret"]), ESCHER).headers
    one.call(None, "POST", "events", content=request.body, headers=headers)
    assert (
        two.call(None, "POST", "events", content=request.body, headers=headers, status=409).json()["code"] == "replayed"
    )


def test_credentials_and_links_begin_and_end_on_every_server(pair):
    _, admin, (one, two) = pair
    reader = one.call(admin, "POST", "credentials", json={"role": "reader"}).json()
    link = two.call(reader, "POST", "links", json={}).json()["url"]
    for who, server in [(reader, two), (link, one), (link, two)]:
        server.call(who, "GET", "events")
    one.call(admin, "DELETE", f"credentials/{reader['id']}")
    for who, server in [(reader, two), (link, one), (link, two)]:
        server.call(who, "GET", "events", status=401)


def test_an_idle_servers_folder_forgets_a_group_that_another_has_erased(log, folder, url):
    create_credential(handle_of(log), "reader", by="test", group="globex", label="Lindqvist")
    settings = shutil.copytree(folder, folder.with_name("two")) / "memory" / "default.settings"
    with Log(folder.with_name("two"), database=url) as other:
        log.erase(containing="globex", reason="r")
        assert [text in settings.read_text() for text in ("globex", "Lindqvist")] == [True, True]
        forget_signatures(Mock(), SimpleNamespace(name="default", handle=handle_of(other)))
    assert [text in settings.read_text() for text in ("globex", "Lindqvist")] == [False, False]
