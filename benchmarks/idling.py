"""An idle server with 1,000 nearly empty logs and a limit of 1,024 descriptors. The figures come from Linux's /proc.

`python -m benchmarks.idling` runs it on a throwaway PostgreSQL, whose own processes are not counted.
"""

import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx

from benchmarks.harness import SCALE, Target, run_command, scratch, tallystick
from tallystick.schemes.escher import Credentials, EscherProfile
from tallystick.schemes.escher.httpx import EscherAuth
from tallystick.server.limits import MAX_LOGS
from tests.helpers.postgres import running_cluster
from tests.helpers.serving import server_process

LOGS, CLIENTS, DESCRIPTORS = int(MAX_LOGS * SCALE), 16, 1024
SETTLING_SECONDS, IDLE_SECONDS = 60 * SCALE, 120 * SCALE


def run(*database):
    with scratch() as folder, httpx.Client(timeout=60, trust_env=False) as http:
        log = ("--data", folder / "log", *database)
        run_command(tallystick("init", *log))
        admin = json.loads(run_command(tallystick("token", "create", "--role", "admin", "--json", *log)))

        def call(who, method, path, body=None):
            auth = EscherAuth(Credentials(who["id"], who["secret"]), EscherProfile("tallystick/v1/escher_request"))
            for _ in range(3):  # On a busy machine, a write may give up waiting for the others.
                response = http.request(method, f"{server.url}/v1/logs{path}", json=body, auth=auth)
                if response.status_code != 503:
                    break
                print("A request got 503.", file=sys.stderr)
            return response.raise_for_status().json()

        def use(who):
            call(who, "POST", f"/{who['log']}/events", {"action": "user.login"})
            assert call(who, "GET", f"/{who['log']}/events?q=login")["events"]

        options = (folder / "log", "--quiet", *database)
        with server_process(*options, preexec_fn=limit_descriptors) as server, ThreadPoolExecutor(CLIENTS) as clients:
            made = [call(admin, "POST", "", {"name": f"log{number}"})["credential"] for number in range(1, LOGS)]
            list(clients.map(use, made))
            measure("after making and using them", server.pid)
        with server_process(*options, preexec_fn=limit_descriptors) as server:
            measure("after a restart", server.pid)
            use(made[-1])


def limit_descriptors():
    import resource

    resource.setrlimit(resource.RLIMIT_NOFILE, (DESCRIPTORS, DESCRIPTORS))


def measure(when, pid):
    process = Path("/proc", str(pid))

    def processor_seconds():
        return sum(map(int, (process / "stat").read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")

    time.sleep(SETTLING_SECONDS)
    before = processor_seconds()
    time.sleep(IDLE_SECONDS)
    cores = (processor_seconds() - before) / IDLE_SECONDS
    megabytes = int((process / "statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6
    descriptors = len(list((process / "fd").iterdir()))
    for what, figure, shown, most in [
        ("Memory", megabytes, f"{megabytes:.0f} MB", 300),
        ("Cores", cores, f"{cores:.3f}", 0.05),
        ("Descriptors", descriptors, descriptors, DESCRIPTORS),
    ]:
        verdict = Target(most, at_most=True).verdict(figure)
        print(f"| {what} of a server idle with {LOGS:,} logs, {when} | {shown} | | | | {verdict} |", flush=True)


if __name__ == "__main__":
    with running_cluster() as cluster:
        run("--database", cluster.new_database())
