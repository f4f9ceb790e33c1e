"""Timing two ways of doing the same work, in turns, so that a busy moment slows both."""

import statistics
import time

ROUNDS = 9
_ROUND_SECONDS = 0.1


def compare(work, ours, peer, theirs, *, target=None):
    """Print a table row with each side's median time, and the median of the rounds' ratios."""
    calls = [max(1, int(_ROUND_SECONDS / _seconds(side, 2))) for side in (ours, theirs)]
    rounds = [(_seconds(ours, calls[0]), _seconds(theirs, calls[1])) for _ in range(ROUNDS)]
    our_time, their_time = map(statistics.median, zip(*rounds, strict=True))
    ratio = statistics.median(their / our for our, their in rounds)
    verdict = "" if target is None else f"{target:g}x, {'met' if ratio >= target else 'MISSED'}"
    print(f"| {work} | {_shown(our_time)} | {peer} | {_shown(their_time)} | {ratio:.2f}x | {verdict} |", flush=True)


def _seconds(function, calls):
    start = time.perf_counter()
    for _ in range(calls):
        function()
    return (time.perf_counter() - start) / calls


def _shown(seconds):
    return f"{seconds * 1e6:.1f} µs" if seconds < 1e-3 else f"{seconds * 1e3:.1f} ms"
