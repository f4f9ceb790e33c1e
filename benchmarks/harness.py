"""Measuring two ways of doing the same work, in turns, so that a busy moment slows both."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

ROUNDS = 9
# Shrinks the log's benchmarks, to try them out quickly. The figures then mean nothing.
SCALE = float(os.environ.get("BENCH_SCALE", "1"))

_ROUND_SECONDS = 0.1


class Target(NamedTuple):
    """A ratio to reach or, with `at_most`, to stay under."""

    must: float
    goal: float | None = None
    at_most: bool = False

    def verdict(self, ratio):
        def judged(limit):
            met = ratio <= limit if self.at_most else ratio >= limit
            return f"{'≤ ' * self.at_most}{limit:g}, {'met' if met else 'MISSED'}"

        return judged(self.must) + ("" if self.goal is None else f"; goal {judged(self.goal).lower()}")


def report(work, peer, rounds, shown, *, target=None, inverse=False):
    """Print a row from rounds of (ours, theirs): each side's median, and the median of ours / theirs or its inverse."""
    ours, theirs = map(statistics.median, zip(*rounds, strict=True))
    ratio = statistics.median(their / our if inverse else our / their for our, their in rounds)
    verdict = target.verdict(ratio) if target else ""
    print(f"| {work} | {shown(ours)} | {peer} | {shown(theirs)} | {ratio:.2f}x | {verdict} |", flush=True)


def compare(work, ours, peer, theirs, *, target=None):
    """Time two functions, and report how many times as fast ours is."""
    report(work, peer, time_in_turns(ours, theirs), duration, target=target and Target(target), inverse=True)


def time_in_turns(ours, theirs):
    calls = [max(1, int(_ROUND_SECONDS / seconds(side, 2))) for side in (ours, theirs)]
    return [(seconds(ours, calls[0]), seconds(theirs, calls[1])) for _ in range(ROUNDS)]


def seconds(function, calls=1):
    start = time.perf_counter()
    for _ in range(calls):
        function()
    return (time.perf_counter() - start) / calls


def duration(time_taken):
    return f"{time_taken * 1e6:.1f} µs" if time_taken < 1e-3 else f"{time_taken * 1e3:.1f} ms"


def rate(per_second):
    return f"{per_second:,.0f}/s"


def scaled(count):
    return max(1000, int(count * SCALE))


@contextmanager
def scratch():
    """A folder in the working directory, since /tmp may be memory, where a sync costs nothing."""
    with tempfile.TemporaryDirectory(prefix=".bench-", dir=".") as folder:
        yield Path(folder).resolve()


def tallystick(*arguments):
    return [Path(sys.executable).with_name("tallystick"), *map(str, arguments)]


def run_command(command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout
