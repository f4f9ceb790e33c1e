"""Wrong clocks: one for this process, and libfaketime's for others."""

import shutil
import subprocess
import time
from functools import cache

from tallystick.model.times import DAY, format_time, now
from tests.helpers.support import require

HOUR = 1 / 24


class Calendar:
    """The time of this process, in days from the last noon in UTC. So no test meets a midnight by chance."""

    def __init__(self, monkeypatch):
        self._monkeypatch, self._noon = monkeypatch, (now() - DAY // 2) // DAY * DAY + DAY // 2
        self.in_1970 = -self._noon / DAY + 0.001
        self.go(0)

    def go(self, days):
        """Set the clock, which then runs on."""
        offset = (self._noon + round(days * DAY)) * 10**6 - time.monotonic_ns()
        self._monkeypatch.setattr(time, "time_ns", lambda: time.monotonic_ns() + offset)

    def date(self, days):
        return format_time(self._noon + round(days * DAY))[:10]


class Faketime:
    """The time of each process that has this `environment`. It can be changed while they run."""

    def __init__(self, file):
        require(shutil.which("faketime"), "faketime")
        self._file = file
        self.environment = {
            "LD_PRELOAD": _library(),
            "FAKETIME_TIMESTAMP_FILE": str(file),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            "NO_FAKE_STAT": "1",
        }
        self.go(0)

    def go(self, days):
        """Put the clock this many days ahead of the real one."""
        draft = self._file.with_suffix(".new")
        draft.write_text(f"{round(days * 86_400):+d}\n")
        draft.replace(self._file)


@cache
def _library():
    return subprocess.check_output(["faketime", "-m", "-f", "+0", "printenv", "LD_PRELOAD"], text=True).strip()
