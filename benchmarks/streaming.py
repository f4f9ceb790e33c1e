"""A stream to a quick webhook on loopback: draining a backlog, the memory that takes, and a new event's delay."""

import json
import queue
import statistics
import threading
import time
from pathlib import Path

from benchmarks.events import write_events
from benchmarks.harness import Target, duration, rate, report, run_command, scaled, scratch, seconds, tallystick
from tallystick import Log
from tests.helpers.serving import server_process
from tests.helpers.streams import Receiver

EVENTS, ROUNDS, SINGLES = scaled(100_000), 3, 20


class Webhook(Receiver):
    """It keeps only the time of each call and the last index in it."""

    def __init__(self):
        super().__init__()
        self.arrivals, self.answer = queue.Queue(), self._note

    def _note(self, request):
        self.requests.clear()
        self.accepted.clear()
        self.arrivals.put((time.perf_counter(), json.loads(request.body)["data"][-1]["index"]))
        return 200

    def until(self, index):
        """Return when the entry arrived."""
        while (arrival := self.arrivals.get(timeout=60))[1] < index:
            pass
        return arrival[0]


def run():
    rates, memory, delays = [], [], []
    with scratch() as folder, Webhook() as webhook:
        threading.Thread(target=webhook.serve_forever, daemon=True).start()
        events = write_events(folder / "events.jsonl", EVENTS)
        for number in range(ROUNDS):
            data = folder / str(number)
            run_command(tallystick("init", "--data", data))
            imported = seconds(lambda data=data: run_command(tallystick("append", events, "--data", data)))
            options = ("--to", "webhook", "--url", webhook.url, "--from-start", "--data", data)
            run_command(tallystick("stream", "add", "siem", *options))
            with server_process(data, "--quiet") as server, Log(data) as log:
                began = time.perf_counter()
                webhook.until(EVENTS // 5)
                early = peak_megabytes(server.pid)
                rates.append((EVENTS / (webhook.until(EVENTS) - began), EVENTS / imported))
                memory.append((peak_megabytes(server.pid), early))
                for single in range(SINGLES):
                    time.sleep(single * 0.037)  # The events meet the server at every point of its cycle.
                    began = time.perf_counter()
                    delays.append(webhook.until(log.append({"action": "user.login"}).index) - began)
        webhook.shutdown()
    report(f"Stream a backlog of {EVENTS:,} to a webhook", "our import", rates, rate, target=Target(0.25))
    report("The server's peak memory after that", "after a fifth", memory, "{:.0f} MB".format)
    shown = f"{duration(statistics.median(delays))}, at worst {duration(max(delays))}"
    verdict = Target(1, at_most=True).verdict(max(delays))
    print(f"| From another process's write to the webhook | {shown} | | | | {verdict} |", flush=True)


def peak_megabytes(pid):
    return int(Path("/proc", str(pid), "status").read_text().split("VmHWM:")[1].split()[0]) / 1000
