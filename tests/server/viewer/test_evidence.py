"""The browser's checks, in Chromium, beside Python's."""

import msgspec
import pytest

from tallystick.evidence.keys import PublicKey
from tallystick.log.rotation import rotate
from tests.independent import KEY, KEY_ID, ORIGIN, erasure
from tests.server.viewer import cases
from tests.server.viewer.modules import loaded
from tests.server.viewer.rotations import FIRST, resigned, rotated_twice
from tests.server.viewer.samples import UNCHECKED, VERIFIED, Signed, blank, case, drop, event, failed, sample, text_of
from tests.support import exported, sql


@pytest.fixture(scope="module")
def modules(browser):
    with loaded(browser) as modules:
        yield modules


def assert_agreement(modules, files):
    differences = []
    for file, outcome in zip(files, modules.verify_files(files), strict=True):
        verdict, index, report = file.in_python()
        if not (outcome["verdict"], outcome["index"]) == (verdict, index) == (file.expected or (verdict, index)):
            differences.append(f"{file}: Python says {verdict} {index}, the browser {outcome}")
        elif report:
            theirs, ours = msgspec.to_builtins(report), outcome["report"]
            ours |= {"erased_values": ours["erasedValues"], "dropped_events": ours["droppedEvents"]}
            ours["event_id"] = ours.get("leaf", {}).get("id")
            if report.subject == "proof":
                ours["values"] = ours["values"] or {}
            assert {name: ours.get(name) for name in theirs} == theirs, file
    assert not differences, "\n".join(differences)


@pytest.mark.parametrize("family", cases.FAMILIES, ids=lambda family: family.__name__)
def test_both_verifiers_give_the_same_verdict(modules, family):
    assert_agreement(modules, list(family()))


def test_what_a_real_log_writes_verifies(modules, log, receipts):
    before, first_key = log.checkpoint(), log.public_key
    log.erase(actor="u-17", reason="request 1")
    rotate(log._store, log._keys, stolen=False, by="test")
    log.erase(before="2026-03-04", reason="retention")
    files = [exported(log), exported(log, group="acme", since=before), log.prove(receipts[2].id, since=before)]
    assert_agreement(
        modules, [case("real", file, VERIFIED, before, key) for file in files for key in (first_key, log.public_key)]
    )


def test_a_line_has_a_limit(modules):
    script = """async (key) => {
      const slice = (start, end) => ({ arrayBuffer: () => new Uint8Array(end - start).fill(32).buffer });
      return outcome(async () => verifyFile({ size: 2 ** 40, slice }, { key: await parseKey(key) }));
    }"""
    outcome = modules.page.evaluate(script, KEY)
    assert (outcome["verdict"], outcome["message"]) == ("unchecked", "line 1 has more than 67,108,864 characters")


def test_an_export_streams_with_progress_and_can_be_stopped(modules):
    script = """async ([text, line]) => {
      const file = new Blob([text]), key = await parseKey(line), stop = new AbortController();
      const seen = { reads: [], progress: [], turns: [] };
      const watched = { size: file.size, slice: (start, end) => (seen.reads.push(end - start), file.slice(start, end)) };
      let turns = 0;
      const timer = setInterval(() => turns++);
      await verifyFile(watched, { key, onProgress: (done) => (seen.progress.push(done), seen.turns.push(turns)) });
      clearInterval(timer);
      const onProgress = (done) => done > 0.5 && stop.abort();
      return { ...seen, stopped: await verifyFile(file, { key, onProgress, signal: stop.signal }).catch((error) => error.name) };
    }"""
    seen = modules.page.evaluate(script, [text_of(Signed([event() for _ in range(600)]).export()), KEY])
    assert max(seen["reads"]) == 64 << 10
    assert len(seen["progress"]) > 3
    assert seen["progress"] == sorted(set(seen["progress"]))
    assert 0.75 < seen["progress"][-1] < 1
    assert seen["turns"][-1] > seen["turns"][0]
    assert seen["stopped"] == "AbortError"


def test_a_key_has_a_fingerprint_that_begins_with_its_id(modules):
    key = modules.page.evaluate("async (line) => ({ ...(await parseKey(line)), bytes: null })", f" {KEY}\n")
    assert (key["line"], key["origin"], key["id"]) == (str(PublicKey.parse(KEY)), ORIGIN, KEY_ID)
    assert key["fingerprint"].startswith(f"{KEY_ID[:4]} {KEY_ID[4:]} ")
    assert len(bytes.fromhex(key["fingerprint"])) == 16


def test_a_page_says_which_erasure_explains_which_blank(modules):
    log = Signed(
        [
            blank(event(), "actor.id", "group.id"),
            drop(event()),
            erasure([(["actor.id"], [0, 1])], tenant=1, received=5),
            blank(erasure([(["actor.id", "group.id"], [0, 0]), (None, [1, 1])], tenant=1, received=6), "by"),
            event(received=6),
        ]
    )
    outcome = modules.verify_page(log.page([4, 1, 0], [3, 2], since=3), key=KEY, since=log.checkpoint(3), group="acme")
    first = {"index": 2, "id": f"{2:032x}", "time": 5, "reason": "r", "by": "b"}
    second = {"index": 3, "id": f"{3:032x}", "time": 6, "reason": "r", "by": None}
    whole, dropped, blanked = outcome["report"]["entries"]
    assert (whole["values"]["actor.id"], whole["erased"], whole["dropped"]) == ("u-17", {}, None)
    assert dropped == {"leaf": log.entries[1]["leaf"], "values": None, "erased": {}, "dropped": second}
    assert (blanked["values"]["actor.id"], blanked["erased"]) == (None, {"actor.id": first, "group.id": second})
    assert (outcome["report"]["checkpoint"]["size"], outcome["report"]["since"]["size"]) == (5, 3)


def test_an_altered_page_fails_and_names_the_entry(modules):
    log, rotated = sample(), rotated_twice()
    fork = Signed([event("globex") for _ in range(9)])
    foreign = Signed([blank(event(), "actor.id"), event("globex"), erasure([(["actor.id"], [0, 0])], tenant=2)])
    early = Signed([erasure([(["actor.id"], [0, 0])], tenant=1, seq=1), blank(event(seq=0), "actor.id")])
    hidden = Signed([blank(event("globex"), "group.id"), erasure([(["group.id"], [0, 0])], tenant=2), event()])

    def edited(edit):
        edit(page := log.page([7, 4, 2, 0], [5]))
        return page

    pages = [
        (edited(lambda _: None), {"group": "acme"}, VERIFIED, ""),
        (log.page([]), {"group": "acme", "since": log.checkpoint()}, VERIFIED, ""),
        (log.page(range(8)), {}, VERIFIED, ""),
        (rotated.page([4], since=1), {"since": rotated.checkpoint(1)}, VERIFIED, ""),
        (
            rotated.page([4]) | {"checkpoint": resigned(rotated.checkpoint(), FIRST)},
            {},
            failed(),
            "retired at 1 entries",
        ),
        (edited(lambda page: page["entries"][2]["values"].pop("action")), {}, failed(2), "item hash"),
        (edited(lambda page: page["entries"][2]["leaf"].update(received=0)), {}, failed(2), "signed root"),
        (edited(lambda page: page["entries"][2].update(note=1)), {}, failed(2), "unknown field"),
        (edited(lambda page: page["entries"][2]["values"].update(a=["0" * 32, "\ud800"])), {}, failed(2), "malformed"),
        (edited(lambda page: blank(page["entries"][2], "action")), {}, failed(2), "'action' is blank"),
        (edited(lambda page: page["entries"][2].update(values=None)), {}, failed(2), "item is missing"),
        (edited(lambda page: page["entries"][1].update(values=event()["values"])), {}, failed(4), "item is back"),
        (edited(lambda page: page["entries"][3].update(values=event()["values"])), {}, failed(0), "'actor.id' is back"),
        (edited(lambda page: page["erasures"].clear()), {}, failed(4), "no erasure entry"),
        (edited(lambda page: page["erasures"][0]["values"].pop("by")), {}, failed(5), "item hash"),
        (edited(lambda page: page["erasures"][0]["proof"].reverse()), {}, failed(5), "signed root"),
        (edited(lambda page: page["checkpoint"].update(time=1)), {}, failed(), "checkpoint was altered"),
        (edited(lambda page: page["checkpoint"].update(time=1.5)), {}, failed(), "checkpoint is malformed"),
        (edited(lambda page: page["entries"].append(None)), {}, failed(), "an entry is malformed"),
        (edited(lambda page: page.pop("erasures")), {}, failed(), "page is malformed"),
        (log.page([2, 7, 2]), {}, failed(2), "listed twice"),
        (log.page([2], [7]), {}, failed(7), "is none"),
        (foreign.page([0], [2]), {}, failed(0), "is blank"),
        (early.page([1], [0]), {}, failed(1), "is blank"),
        (Signed([event(), event(tenant=3)]).page([0, 1]), {}, failed(1), "another group's tenant number"),
        (log.page([1, 2]), {"group": "acme"}, failed(1), "does not belong"),
        (log.page([1]), {"group": "acme"}, failed(1), "does not belong"),
        (log.page([3]), {"group": "acme"}, failed(3), "of no group"),
        (hidden.page([0, 2], [1]), {"group": "acme"}, failed(0), "does not belong"),
        (log.page([2], since=3), {"since": fork.checkpoint(3)}, failed(), "does not extend"),
        (log.page([2]), {"since": fork.checkpoint(8)}, failed(), "rewritten"),
        (log.page([2]), {"since": fork.checkpoint(9)}, failed(8), "rolled back"),
        (log.page([2]), {"since": log.checkpoint(3)}, UNCHECKED, "no link"),
    ]
    for page, options, expected, reason in pages:
        outcome = modules.verify_page(page, key=KEY, **options)
        assert (outcome["verdict"], outcome["index"]) == expected, (reason, outcome)
        assert reason in outcome.get("message", "")


def test_a_page_from_the_server_verifies_until_the_database_is_edited(modules, log, receipts, server, folder):
    before = log.checkpoint()
    log.erase(actor="u-17", reason="request 1", by="dpo")

    def check():
        page = server.call(server.link(group="acme"), "GET", "events?proof=true&since=5").json()["evidence"]
        return modules.verify_page(page, key=log.public_key, since=before, group="acme")

    erased = check()["report"]["entries"][-1]["erased"]["actor.name"]
    assert (erased["reason"], erased["by"]) == ("request 1", "dpo")
    sql(folder, "UPDATE entries_1 SET texts = replace(texts, 'Shared', 'Hidden')")
    assert check()["message"].startswith("entry 2: a value was changed")
