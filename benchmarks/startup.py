"""How long a command takes to start."""

import sys
from functools import partial

from benchmarks.harness import Target, duration, report, run_command, tallystick, time_in_turns


def run():
    for work, command in (
        ("`tallystick --help`", tallystick("--help")),
        ("`tallystick digest` of a small file", tallystick("digest", __file__)),
    ):
        rounds = time_in_turns(partial(run_command, command), bare_python)
        report(work, "`python -c pass`", rounds, duration, target=Target(8, 4, at_most=True))


def bare_python():
    run_command([sys.executable, "-c", "pass"])
