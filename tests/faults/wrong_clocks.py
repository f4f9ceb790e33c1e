"""A further process on the log, whose clock is wrong. The load's own servers would refuse every signature with one.

As a program, this is `tallystick` with a clock that is off by the days in its first argument. Under libfaketime 0.9.10
`time.sleep` fails, and a process that waits for a busy log needs that.
"""

import json
import subprocess
import sys
import time

from tallystick.cli import main

# By how many days the clock is off. The last puts it in January 1970.
ERRORS = (365, 3650, -200, 10 - int(time.time()) // 86_400)


def serve(command):
    """Start a server, and return what its first run of retention dropped."""
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen([*command, "serve", "--port", "0"], text=True, **pipes) as process:
        try:
            lines = (json.loads(line) for line in process.stderr if line.startswith("{"))
            line = next(one for one in lines if one["event"] == "retention" or one.get("chore") == "apply_retention")
            return line["dropped"]
        finally:
            process.kill()


def apply_retention(command):
    return json.loads(_output(*command, "retention", "apply", "--json"))["dropped"]


def write(command):
    """Record an event, which may leave `received` far ahead, and then apply retention."""
    _output(*command, "record", "misdated")
    return apply_retention(command)


USES = (serve, apply_retention, write)


def use_a_wrong_clock(folder, use, days):
    assert use([sys.executable, __file__, str(days), "--data", folder]) == 0


def _output(*command):
    result = subprocess.run(command, input="", capture_output=True, text=True)
    assert result.stdout, result.stderr
    return result.stdout


if __name__ == "__main__":
    error, real = int(sys.argv.pop(1)) * 86_400 * 10**9, time.time_ns
    time.time_ns = lambda: real() + error
    sys.exit(main())
