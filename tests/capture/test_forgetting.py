import pytest

from tallystick import ErasurePending
from tallystick.capture.forgetting import carry_out
from tallystick.capture.outbox import Forget, Reference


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


@pytest.mark.sqlite_only
@pytest.mark.parametrize(("key", "erasures"), [("ida", 2), ("17", 1), ("0b9f6c1e-52d7-4a3b-9c55-7e1d2f3a4b5c", 1)])
def test_a_key_that_arrives_meanwhile_is_not_taken_for_theirs(log, monkeypatch, key, erasures):
    def owned_by(owner):
        return {"action": "a", "target.type": "invoice", "changes.owner.new": owner}

    def erase(real=log.erase, **options):
        if not options.get("dry_run"):
            log.append(owned_by(other))
        return real(**options)

    other = "ida berg" if key == "ida" else f"1{key[1:-1]}8"
    log.append_many([owned_by(key)] * 2)
    monkeypatch.setattr(log, "erase", erase)
    carry_out(log, Forget("u-17", "asked", references=[Reference("invoice", "owner", key)]))
    events = sorted(log.scan("action:a"), key=lambda event: event.index)
    assert [event.values.get("changes.owner.new") for event in events] == [None, None, *[other] * erasures]
