"""The browser's checks, in Chromium, beside Python's."""

import json

import msgspec
import pytest
from click.testing import CliRunner

from tallystick.cli import tallystick
from tallystick.evidence.keys import PublicKey
from tallystick.log.admin.rotation import rotate
from tallystick.log.api import handle_of
from tests.conformance import cases, page_cases
from tests.conformance.certificates import certificates
from tests.conformance.samples import VERIFIED, Signed, blank, case, drop, event, failed, sample, text_of
from tests.helpers.independent import KEY, KEY_ID, ORIGIN, erasure
from tests.helpers.support import exported, sql
from tests.helpers.witnesses import WITNESS, add, cosign
from tests.web.modules import loaded


@pytest.fixture(scope="module")
def modules(browser):
    with loaded(browser) as modules:
        yield modules


def requiring_witnesses(modules, files):
    script = """async (cases) => {
      const check = async (text, line, lines) => {
        const [key, witnesses] = [await parseKey(line), await Promise.all(lines.map(parseWitnessKey))];
        return verifyFile(new Blob([text]), { key, witnesses });
      };
      return written(await Promise.all(cases.map((given) => outcome(() => check(...given)))));
    }"""
    return json.loads(modules.page.evaluate(script, [[file.data.decode(), file.key, file.witnesses] for file in files]))


def assert_agreement(modules, files):
    plain, witnessed = [file for file in files if not file.witnesses], [file for file in files if file.witnesses]
    outcomes = modules.verify_files(plain) + requiring_witnesses(modules, witnessed)
    differences = []
    for file, outcome in zip(plain + witnessed, outcomes, strict=True):
        verdict, index, report = file.in_python()
        if not (outcome["verdict"], outcome["index"]) == (verdict, index) == (file.expected or (verdict, index)):
            differences.append(f"{file}: Python says {verdict} {index}, the browser {outcome}")
        elif report:
            theirs, ours = json.loads(msgspec.json.encode(report)), outcome["report"]
            ours |= {"erased_values": ours["erasedValues"], "dropped_events": ours["droppedEvents"]}
            ours["event_id"] = ours.get("leaf", {}).get("id")
            if report.subject == "proof":
                ours["values"] = ours["values"] or {}
            assert {name: ours.get(name) for name in theirs} == theirs, file
    assert not differences, "\n".join(differences)


@pytest.mark.parametrize("family", [*cases.FAMILIES, certificates], ids=lambda family: family.__name__)
def test_both_verifiers_give_the_same_verdict(modules, family):
    assert_agreement(modules, list(family()))


def test_what_a_real_log_writes_verifies(modules, log, receipts):
    before, note, first_key = log.checkpoint(), log.checkpoint_note(), log.public_key
    add(log)
    log.erase(actor="u-17", reason="request 1")
    cosign(log)
    rotate(handle_of(log), stolen=False, by="test")
    log.erase(before="2026-03-04", reason="retention")
    files = [exported(log), exported(log, group="acme", since=before), log.prove(receipts[2].id, since=before)]
    for key in (first_key, log.public_key):
        for trust in ({"since": before}, {"since": note}, {"witnesses": (WITNESS,)}):
            assert_agreement(modules, [case("real", file, VERIFIED, key=key, **trust) for file in files])


def test_what_would_be_invisible_is_escaped_unless_a_script_needs_it(modules):
    hidden = "a\u200b\u2060\ufeff\xad\u3164\u034f\U000e0041\r d\u200dm\u200ci\ufe0fn"
    needed = "\u0645\u06cc\u200c\u0631\u0648\u0645 \U0001f469\u200d\U0001f4bb \u2764\ufe0f 1\ufe0f\u20e3\t\n"
    assert modules.page.evaluate("(texts) => texts.map(printable)", [hidden, needed]) == [
        r"a\u200b\u2060\ufeff\u00ad\u3164\u034f\u{e0041}\r d\u200dm\u200ci\ufe0fn",
        needed,
    ]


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


def test_key_show_gives_the_fingerprints_that_the_pages_show(modules, log, folder):
    def show(*flags):
        return CliRunner().invoke(tallystick, ["key", "show", "--data", str(folder), *flags])

    keys = [log.public_key, str(rotate(handle_of(log), stolen=False, by="test"))]
    shown = [modules.page.evaluate("async (line) => (await parseKey(line)).fingerprint", key) for key in keys]
    assert (show().stdout, show().stderr) == (f"{keys[1]}\n", f"Fingerprint: {shown[1]}\n")
    listed = list(map(json.loads, show("--all", "--json").stdout.splitlines()))
    assert listed == [{"key": key, "fingerprint": digits} for key, digits in zip(keys, shown, strict=True)]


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


def test_an_altered_page_fails_and_both_name_the_entry(modules):
    for page, options, expected, reason in page_cases.chosen_pages():
        outcome = modules.verify_page(page, key=KEY, **options)
        assert (outcome["verdict"], outcome["index"]) == expected, (reason, outcome)
        assert reason in outcome.get("message", "")
        # The client reads an answer as a whole, so it names the place of a malformed entry and not its index.
        is_malformed = "it is malformed" in outcome.get("message", "")
        assert page_cases.in_python(page, **options) == (failed() if is_malformed else expected), reason


def test_a_lone_surrogate_on_a_page_fails(modules):
    """The client never gets this far: to it, such an answer is not JSON."""
    page = sample().page([2])
    page["entries"][0]["values"]["a"] = ["0" * 32, "\ud800"]
    assert modules.verify_page(page, key=KEY)["message"].startswith("entry 2: it is malformed")


def test_both_give_the_same_verdict_on_random_pages(modules):
    verdicts = set()
    for page, options in page_cases.random_pages():
        outcome = modules.verify_page(page, key=KEY, **options)
        assert (outcome["verdict"], outcome["index"]) == page_cases.in_python(page, **options), (page, options)
        verdicts.add(outcome["verdict"])
    assert verdicts == {"verified", "failed"}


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
