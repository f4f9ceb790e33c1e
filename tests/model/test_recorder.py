import subprocess
import sys
from contextlib import closing

import pytest

from tallystick import IdempotencyConflict, InputError
from tallystick.client import Client
from tallystick.model.recorder import Recorder

TYPED = """
from tallystick import Log
from tallystick.client import AsyncClient, Client
from tallystick.model.recorder import Recorder

def use(log: Log, client: Client, awaited: AsyncClient) -> None:
    local: Recorder = log
    remote: Recorder = client
    refused: Recorder = awaited  # type: ignore[assignment]
"""


@pytest.fixture(params=["Log", "Client"])
def recorder(request, log):
    if request.param == "Log":
        yield log
        return
    server = request.getfixturevalue("server")
    credential = server.credential("publisher")
    with closing(Client(server.url, id=credential["id"], secret=credential["secret"])) as client:
        yield client


def test_log_and_client_keep_the_protocols_promises(recorder, log):
    assert isinstance(recorder, Recorder)
    one = recorder.append({"action": "one"}, idempotency_key="a")
    many = recorder.append_many([{"action": "two"}, {"action": "three"}], idempotency_key="b")
    assert [log.get(receipt.id).values["action"] for receipt in [one, *many]] == ["one", "two", "three"]
    assert recorder.append({"action": "one"}, idempotency_key="a") == one
    assert recorder.append_many([{"action": "two"}, {"action": "three"}], idempotency_key="b") == many
    with pytest.raises(IdempotencyConflict):
        recorder.append({"action": "other"}, idempotency_key="a")
    with pytest.raises(InputError):
        recorder.append_many([{"action": "four"}, {"description": "It has no action."}])
    assert log.count("action:four") == 0


def test_log_and_client_have_the_protocols_types(tmp_path):
    # Under --strict an ignore that is not needed is an error too, so the last line shows that the check can fail.
    command = [sys.executable, "-m", "mypy", "--strict", "-c", TYPED]
    checked = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert checked.returncode == 0, checked.stdout
