"""`tallystick serve` as a process."""

import json
import re
import shutil
import socket
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import httpx
import pytest

from tallystick import Log
from tallystick.log.api import handle_of
from tests.helpers.serving import server_process, signing, wait_for
from tests.helpers.support import require

EVENTS = "/v1/logs/default/events"


def first_credential(process):
    return dict(re.findall(r"^  (id|secret|token) +(\S+)$", process.banner, re.MULTILINE))


def client(process, credential, **options):
    return httpx.Client(base_url=process.url, auth=signing(credential), timeout=30, trust_env=False, **options)


def test_the_first_run_prints_a_curl_line_that_works_and_logs_no_secret(folder, tmp_path):
    require(shutil.which("curl"), "curl")
    with (tmp_path / "log").open("w") as errors, server_process(folder, stderr=errors) as process:
        admin = first_credential(process)
        line = re.search(r"curl .*", process.banner)[0]
        assert json.loads(subprocess.check_output(f"{line} -s --noproxy '*'", shell=True))["index"] == 1
        with client(process, admin) as http:
            http.post(EVENTS, json={"action": "a", "hushhush": "x"})
            http.get(EVENTS, params={"q": "hushhush"})
            http.get(f"{EVENTS}/hushhush")
            http.get("/hushhush", auth=None)
            http.get(EVENTS, auth=None, headers={"Authorization": "Bearer hushhush.x"})
            metrics = http.get("/metrics").text
        process.terminate()
        assert process.wait() == 0
    text = (tmp_path / "log").read_text()
    lines = [json.loads(line) for line in text.splitlines()]
    assert [line.get("status", line["event"]) for line in lines] == [
        201,
        400,
        200,
        404,
        404,
        401,
        200,
        "draining",
        "stopped",
    ]
    assert (lines[3]["route"], lines[3]["credential"]) == ("/v1/logs/{log}/events/{id}", admin["id"])
    assert not [secret for secret in ("hushhush", "u-17", admin["secret"], admin["token"]) if secret in text + metrics]
    assert process.url.startswith("http://127.0.0.1:")


def test_warnings_and_libraries_log_json_without_what_they_quote():
    script = """if True:
        import asyncio, warnings
        from tallystick.http.observing import log_as_json
        log_as_json(requests=False)
        warnings.warn("hushhush")
        async def main():
            asyncio.get_running_loop().call_soon(int, "hushhush")
            await asyncio.sleep(0)
        asyncio.run(main())"""
    text = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stderr
    assert [json.loads(line)["error"] for line in text.splitlines()] == ["UserWarning", "ValueError"]
    assert "hushhush" not in text


def test_sigterm_lets_waiting_requests_finish(folder):
    with server_process(folder) as process, Log(folder) as log, ThreadPoolExecutor(4) as pool:
        with client(process, first_credential(process)) as http:
            with handle_of(log).store.writing():
                posts = [pool.submit(http.post, EVENTS, json={"action": f"a{n}"}) for n in range(4)]
                wait_for(lambda: "tallystick_queued_events 4.0" in http.get("/metrics").text)
                process.terminate()
                wait_for(lambda: is_closed(process))
            assert [post.result().status_code for post in posts] == [201] * 4
        assert (process.wait(), log.count("action:a*")) == (0, 4)


def is_closed(process):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", httpx.URL(process.url).port)) != 0


def test_kill_9_under_load_loses_no_acknowledged_event(folder):
    acknowledged, numbers, admin, checkpoint = {}, count(), None, None

    def write(http):
        with suppress(httpx.TransportError):
            for number in numbers:
                events = [{"action": f"a{number}", "group.id": f"g{number % 5}"}] * (1 + number % 3)
                response = http.post(EVENTS, json=events)
                acknowledged.update({receipt["id"]: f"a{number}" for receipt in response.raise_for_status().json()})

    for attempt in range(1, 4):
        with server_process(folder) as process, ThreadPoolExecutor(12) as pool:
            admin = admin or first_credential(process)
            with client(process, admin) as http:
                writers = [pool.submit(write, http) for _ in range(12)]
                wait_for(lambda enough=150 * attempt: len(acknowledged) > enough)
                latest = http.get("/v1/logs/default/checkpoint").json()
                process.kill()
                for writer in writers:
                    writer.result()
        with Log(folder) as log:
            for earlier in (checkpoint, latest):
                log.verify(since=earlier)
            assert acknowledged.items() <= {event.id: event.values["action"] for event in log.scan()}.items()
        checkpoint = latest


def test_tls_and_a_trusted_proxy(folder, tmp_path):
    require(shutil.which("openssl"), "openssl")
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*request.split(), "-out", cert, "-keyout", key], check=True, capture_output=True)
    options = ["--tls-cert", cert, "--tls-key", key, "--trusted-proxy", "127.0.0.1"]
    with server_process(folder, *options, stderr=subprocess.PIPE) as process:
        with client(process, first_credential(process), verify=ssl.create_default_context(cafile=cert)) as http:
            http.get(EVENTS, auth=None, headers={"X-Forwarded-For": "192.0.2.9"})
            link = http.post("/v1/logs/default/links", json={}, headers={"Host": "audit.example.com"}).json()["url"]
        assert link.startswith("https://audit.example.com/view/#")
        assert json.loads(process.stderr.readline())["client"] == "192.0.2.9"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--port {taken}", "cannot listen on 127.0.0.1 port"),
        ("--port 0 --tls-cert none.pem", "cannot use none.pem"),
        ("--port 0 --trusted-proxy localhost", "expected an IP address"),
        ("--port 0 --tls-key key.pem", "goes with --tls-cert"),
        ("--port 0 --base-url https://example.com/audit", "with no path"),
        ("--port 0 --embed-origin 'https://a.example; script-src *'", "with no path"),
    ],
)
def test_a_server_that_cannot_start_makes_no_log(run, folder, options, cause):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert cause in run("serve " + options.format(taken=taken.getsockname()[1]), 2).stderr
    assert not folder.exists()
