import pytest

from tallystick import ErasurePending
from tallystick.capture.forgetting import carry_out
from tallystick.capture.outbox import Forget


@pytest.mark.sqlite_only
def test_a_repeat_still_says_that_something_of_theirs_may_stay(log):
    log.append({"action": "a", "actor.id": "17"})
    mention = log.append({"action": "b", "actor.id": "40", "description": "for user 17"})
    asked, reading = Forget("17", "asked"), log.scan()
    next(reading)
    with pytest.raises(ErasurePending):
        log.forget("17", reason="asked", wait=0)
    reading.close()
    assert carry_out(log, asked) == [
        f"a text of the kind 'number' in description, as in event {mention.id}",
        "whatever else an earlier attempt left",
    ]
