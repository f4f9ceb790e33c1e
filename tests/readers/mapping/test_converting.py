"""Records that differ only in the names of their own fields are converted together."""

import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tallystick import EventFile
from tallystick.evidence.items import hash_values
from tallystick.log.commit.prepare import prepare_batch
from tallystick.log.search.index import terms_of_one
from tallystick.model.batches import chunks

NAMES = ["crud", "actor.id", "fields.a", "b", "100%", 'c"é', "actor.fields.d", "metadata.e"]
NAMES += ["changes.f.old", "changes.g.new", "changes.f.hidden", "changes.g.hidden"]
VALUES = {"crud": ["Read", ""], "changes.f.hidden": ["yes", "no"], "changes.g.hidden": ["1"]}
MEMBER = st.sampled_from(NAMES).flatmap(
    lambda name: st.tuples(st.just(name), st.sampled_from([*VALUES.get(name, [name, "", "Zoë 5%\n"]), None]))
)


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.lists(MEMBER, max_size=2).map(dict), min_size=2, max_size=12), st.booleans())
def test_each_event_is_read_and_prepared_as_it_would_be_alone(read, write, members, has_constant):
    records = [{"action": "a", **own, "changes.h.new": str(number)} for number, own in enumerate(members)]
    options = {"mapping": {"changes": "changes"}, "constants": {"fields.a": "set"} if has_constant else {}}
    alone = [read(lines([record]), **options)[0] for record in records]
    assert json.dumps(read(lines(records), **options)) == json.dumps(alone)
    with EventFile(write(lines(records)), **options) as file:
        [batch] = file._batches()
    for event, new in zip(alone, prepare_batch(batch), strict=True):
        salted = zip(map(bytes.hex, chunks(new.salts, 16)), event.values(), strict=True)
        assert new.item.hex() == hash_values(dict(zip(event, salted, strict=True)))
        assert (list(json.loads(new.texts).items()), new.terms) == (list(event.items()), terms_of_one(event))


@pytest.mark.parametrize("atomic", [True, False])
def test_many_names_make_one_group_and_each_event_keeps_its_own(write, log, atomic):
    events = [{"action": "a", f"fields.k{number % 70}": str(number)} for number in range(200)]
    with EventFile(write(lines(events))) as file:
        assert [len(group.variants) for batch in file._batches() for group in batch] == [70]
        log.import_files([file], atomic=atomic)
    assert [event.values for event in log.scan()] == events[::-1]
    assert log.verify().events == 200


@pytest.mark.parametrize(("name", "cause"), [("x" * 1100, "the limit is 1,024"), ("\ud800", "not valid Unicode")])
def test_a_bad_name_is_refused_in_any_of_the_records(refusal, name, cause):
    message = refusal(lines([{"action": "a", "first": "1"}, {"action": "a", name: "2"}]))
    assert "line 2" in message
    assert cause in message


@pytest.mark.parametrize("others", [{}, {"size": "1"}])
def test_the_likely_columns_are_looked_for_in_the_first_records(write, others):
    records = [{"action": "a", f"k{number}": "1"} for number in range(30)]
    records[1] = {"action": "a", "user": "ida"} | others
    with EventFile(write(lines(records))) as file:
        list(file)
    assert "--map 'actor.id=user'" in file.warnings[-1]
