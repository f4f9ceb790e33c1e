"""What a server's own verification costs its writers, while it is in the middle of a round over a large log."""

import json
import shutil
import sys

import uvloop

from benchmarks.events import write_events
from benchmarks.harness import Target, rate, report, run_command, scaled, scratch, tallystick
from benchmarks.serving import load, signed_requests, started

EVENTS, ROUNDS = scaled(100_000), 11
SERVE = "from tallystick import cli; from tallystick.server import jobs; {} cli.main()"


def run():
    with scratch() as folder:
        log = ("--data", folder / "log")
        run_command(tallystick("init", *log))
        run_command(tallystick("append", write_events(folder / "events.jsonl", EVENTS), *log))
        made = json.loads(run_command(tallystick("token", "create", "--role", "publisher", "--json", *log)))

        def writes(change):
            shutil.rmtree(folder / "copy", ignore_errors=True)
            options = ["--port", "0", "--quiet", "--data", shutil.copytree(folder / "log", folder / "copy")]
            with started([sys.executable, "-c", SERVE.format(change), "serve", *options]) as port:
                return uvloop.run(load(port, signed_requests(made, port, 0)))[0]

        rounds = [(writes(""), writes("jobs.check_logs = lambda *_: None;")) for _ in range(ROUNDS)]
    work = f"Single events over HTTP, while the server checks a log of {EVENTS:,}"
    report(work, "without the checks", rounds, rate, target=Target(0.9))
