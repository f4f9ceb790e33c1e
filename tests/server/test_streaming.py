import asyncio
from contextlib import closing, nullcontext
from functools import partial

import pytest

from tallystick.http.problems import Problem
from tallystick.http.workers import Workers
from tallystick.server.streaming import Download


def test_a_download_whose_request_is_refused_midway_is_cut_off_and_not_ended():
    """Retraced's downloads begin without reading the request's body, which may then prove too slow or too large."""
    sent, nothing = [], partial(asyncio.sleep, 0)

    async def receive():
        raise Problem(408, "timeout", "the body took too long to arrive")

    async def send(message):
        sent.append(message["type"])

    with closing(Workers("test", 1)) as workers:
        options = {"workers": workers, "slot": nullcontext(), "before": nothing, "between": nothing, "stall_seconds": 9}
        download = Download((line for line in [b"a\n"]), filename="a.csv", **options)
        with pytest.raises(Problem, match="too long"):
            asyncio.run(download({}, receive, send))
    assert sent == ["http.response.start"]
