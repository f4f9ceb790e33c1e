import pytest

from tallystick import StorageError
from tallystick.log.erasure import mentions


@pytest.fixture
def read(monkeypatch):
    """Small limits, and the indexes of the entries that the search reads."""
    for name, limit in {"MAX_READ": 30, "MAX_READ_EACH": 10, "FEWEST_READ": 2}.items():
        monkeypatch.setattr(mentions, name, limit)
    real, indexes = mentions._candidates, []

    def candidates(*arguments):
        for entry in real(*arguments):
            indexes.append(entry.leaf.index)
            yield entry

    monkeypatch.setattr(mentions, "_candidates", candidates)
    return indexes


def hers(**values):
    return {"action": "a", "actor.id": "u-17"} | values


@pytest.mark.both_stores
@pytest.mark.parametrize("others", [50, 500])
@pytest.mark.parametrize("network", ["10.1.2", "198.1.2"])
def test_the_work_does_not_grow_with_entries_that_only_have_the_same_words(log, read, others, network):
    addresses = [f"{network}.{host}" for host in range(3, 10)]
    log.append_many(hers(source_ip=address, **{"actor.fields.login": "zorro"}) for address in addresses)
    log.append({"action": "b", "description": "for zorro"})
    log.append_many([{"action": "b", "description": "198 10 9 8 7 6 5 4 3 2 1"}] * others)
    erasure = log.erase(actor="u-17", reason="r")
    assert (len(read), erasure.mentions) == (32, {"zorro": {"description": 1}})
    assert erasure.cut_short == tuple(addresses)


def test_a_larger_log_has_fewer_searches_for_numbers_but_still_shows_a_public_source(log, monkeypatch):
    monkeypatch.setattr(mentions, "MAX_COVERED", 30)
    monkeypatch.setattr(mentions, "FEWEST_NUMERIC", 1)
    addresses = ["192.0.2.1", "192.0.2.2", "192.0.2.3", "10.0.0.1"]
    log.append_many(hers(source_ip=address) for address in addresses)
    log.append_many({"action": "b", "source_ip": address, "description": address} for address in addresses)
    log.append_many({"action": "b", "description": address} for address in addresses)
    erasure = log.erase(actor="u-17", reason="r")
    assert [erasure.mentions.get(one, {}).get("description") for one in addresses] == [2, 2, 1, None]
    assert (erasure.identifiers, erasure.cut_short) == (tuple(addresses[:2]), tuple(addresses[2:]))


def test_all_mentions_of_the_person_are_counted_but_not_those_of_a_common_id(log, read):
    log.append({"action": "a", "actor.id": "17", "actor.name": "Ida Lindqvist"})
    log.append_many([{"action": "b", "description": "17 for Ida Lindqvist"}] * 40)
    erasure = log.erase(actor="17", reason="r")
    assert erasure.mentions == {"Ida Lindqvist": {"description": 40}, "17": {"description": 11}}
    assert (erasure.identifiers, erasure.cut_short) == (("Ida Lindqvist",), ("17",))


def test_an_email_is_found_behind_many_people_with_the_same_first_name(log, run, read):
    log.append_many([hers(**{"actor.fields.email": "ida@x.example"}), {"action": "b", "fields.to": "ida@x.example"}])
    log.append_many([{"action": "b", "actor.name": "Ida Berg"}] * 40)
    assert run("erase --actor u-17 --reason r --yes").stdout.splitlines()[-2:] == [
        "'ida@x.example' still appears in fields.to (1), and perhaps more. It may be others' there.",
        "The search was cut short for 'ida@x.example', which may still appear elsewhere. "
        "To look everywhere for a text, use --containing with --dry-run.",
    ]


def test_texts_beyond_the_limit_are_listed_as_cut_short(log, monkeypatch):
    monkeypatch.setattr(mentions, "MAX_TEXTS", 2)
    log.append_many(hers(**{"actor.fields.mood": mood}) for mood in ("calm", "glad", "sad", "wry"))
    assert log.erase(actor="u-17", reason="r").cut_short == ("glad", "sad")


def test_a_search_that_fails_does_not_hide_that_the_erasure_is_done(log, monkeypatch):
    def fail(*arguments):
        raise StorageError("the connection is lost")

    monkeypatch.setattr(mentions, "_candidates", fail)
    log.append(hers(source_ip="192.0.2.7"))
    erasure = log.erase(actor="u-17", reason="r")
    assert (erasure.events, erasure.cut_short) == (1, ("u-17", "192.0.2.7"))
