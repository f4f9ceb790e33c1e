import pytest

from tallystick.model.times import now
from tallystick.server import witness_client
from tests.helpers import streams, witnesses
from tests.helpers.serving import serving, wait_for


def test_an_admin_learns_the_state_of_the_check_the_witnesses_and_the_streams(log, folder, receipts, monkeypatch):
    with (
        streams.receiving() as receiver,
        witnesses.scripted_witness(lambda submission: (503, "")) as witness,
        serving(folder) as server,
    ):

        def status():
            return server.call(server.link(role="admin"), "GET", "status")

        wait_for(lambda: status().json()["check"]["finished"])
        assert status().json()["check"]["failures"] == 0
        secret = streams.add(log, f"{receiver.url}/private-path", group="nobody")
        witnesses.add(log, witness.url)
        [stream], [waiting] = (status().json()[name] for name in ("streams", "witnesses"))
        assert (stream["name"], stream["state"], stream["behind"]) == ("siem", "active", 0)
        assert secret not in status().text
        assert "private-path" not in status().text
        assert (waiting["state"], waiting["cosigned"]) == ("waiting", None)

        witnesses.cosign(log)
        for minutes, state in [(119, "current"), (121, "stale")]:
            monkeypatch.setattr("tallystick.server.native.status.now", lambda ahead=minutes: now() + 60_000 * ahead)
            [known] = status().json()["witnesses"]
            assert (known["state"], known["size"]) == (state, 7)


@pytest.mark.parametrize("refusal", [(422, ""), (409, "1000\n")], ids=["fork", "rollback"])
def test_a_witness_that_holds_another_history_is_not_called_current(log, folder, monkeypatch, refusal):
    for name in ("LOOK_SECONDS", "PAUSE_SECONDS", "LONGEST_PAUSE_SECONDS"):
        monkeypatch.setattr(witness_client, name, 0.02)
    answers = [refusal]
    with witnesses.scripted_witness(lambda submission: answers[-1]) as witness:
        witnesses.add(log, witness.url)
        witnesses.cosign(log)
        log.append({"action": "a"})
        with serving(folder) as server:

            def state_after_more_calls():
                enough = len(witness.calls) + 2
                wait_for(lambda: len(witness.calls) >= enough)
                return state()

            def state():
                return server.call(server.link(role="admin"), "GET", "status").json()["witnesses"][0]["state"]

            assert state_after_more_calls() == "disagrees"
            answers.append((503, ""))
            assert state_after_more_calls() == "disagrees"
            witnesses.cosign(log)
            wait_for(lambda: state() == "current")
