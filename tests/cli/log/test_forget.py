import json
from pathlib import Path

import pytest

from tests.helpers.support import folder_bytes

IDA = {"actor.id": "17", "actor.name": "Ida Berg", "actor.fields.email": "ida@x.example", "source_ip": "192.0.2.7"}
OMAR = {"actor.id": "40", "actor.name": "Omar Reyes", "source_ip": "198.51.100.7", "actor.fields.mail": "o@y.example"}
PERMITS = "action=concept:name actor.id=org:resource group.id=case:department created=time:timestamp"


@pytest.fixture(autouse=True)
def _events(log, request):
    if "shared" in request.fixturenames:
        return
    member = {"target.type": "member", "group.id": "acme"}
    log.append_many(
        [
            IDA | {"action": "doc.share", "description": "Shared <b>plan</b> with Omar Reyes and kim@z.example"},
            IDA
            | member
            | {"action": "member.edit", "target.id": "40", "target.name": "Kim", "changes.city.new": "Oslo"},
            OMAR | member | {"action": "member.edit", "target.id": "17", "changes.city.new": "Lund"},
            OMAR | {"action": "mail.send", "fields.to": "ida@x.example, o@y.example", "fields.secret": "Omar's own"},
            OMAR | {"action": "invoice.pay", "target.id": "17", "target.type": "invoice"},
            IDA | {"action": "search", "fields.url": "/?q=Omar%20Reyes", "fields.agent": "Chrome/120.0.0.0"},
        ]
    )


def test_it_previews_and_asks_and_writes_a_certificate(run, log):
    command = "forget 17 --as-target member --reason 'request 1' --certificate c.json"
    asked = run(command, status=2, stdin="n\n").stderr
    for text in (
        "group acme: ",
        "no group: ",
        "'17' is a number",
        "the same id: invoice (1)",
        "--event ID --attribute",
    ):
        assert text in asked
    assert (log.count("ida"), list(Path().glob("*.json"))) == (4, [])
    assert "Erased 16 values in 5 events" in run(command, stdin="y\n").stdout
    verified = run(f"verify c.json --key {log.public_key}").stdout
    assert all(text in verified for text in ("16 values in 5 events", "'request 1'", "It does not show whose"))
    assert "only copy" in run(command + " --yes", status=2).stderr
    assert "Nothing matches" in run("forget 17 --reason r --yes --certificate d.json", status=1).stdout
    assert not Path("d.json").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "give a --reason"),
        ("--reason r --yes --certificate missing/c.json", "No such file"),
        ("--reason r --yes --certificate data/c.json", "inside the data folder"),
        ("--reason r --dry-run --certificate c.json", "does not go with --dry-run"),
    ],
)
def test_refused_before_anything_is_erased(run, log, options, message):
    assert message in run(f"forget 17 {options}", status=2).stderr
    assert log.count("actor.id:17") == 3


@pytest.mark.sqlite_only
def test_the_same_command_finishes_an_interrupted_one_without_asking(run, log):
    reader = log.scan()
    next(reader)
    assert "run this command again" in run("forget 17 --reason r --yes --wait 0 --certificate c.json", status=2).stderr
    assert not Path("c.json").exists()
    reader.close()
    done = json.loads(run("forget 17 --reason r --certificate c.json --json").stdout)
    assert (done["events"], done["complete"], done["certificate"]) == (4, True, json.loads(Path("c.json").read_text()))


def test_erase_advises_containing_only_for_what_is_distinctive(run):
    hints = run("erase --actor 17 --reason r --yes").stdout.splitlines()
    assert [line.split()[0] for line in hints if "--containing" in line] == ["'ida@x.example'"]
    assert "'17' still appears in target.id (2). It may be others' there." in hints
    assert "'actor.fields.email'" in run("record a --set actor.email=x", status=2).stderr


@pytest.mark.both_stores
def test_an_access_report_has_their_data_and_nobody_elses(run, log):
    run("access-report 17 --as-target member -o ida.json --by privacy")
    text = Path("ida.json").read_text()
    events = json.loads(text)["events"]
    assert [event["part"] for event in events] == ["actor", "actor", "target", "mentioned", "actor"]
    assert events[0]["values"] == IDA | {
        "action": "doc.share",
        "description": "Shared <b>plan</b> with [withheld] and [withheld]",
    }
    assert events[2]["values"]["changes.city.new"] == "Lund"
    assert events[3]["values"]["fields.to"] == "ida@x.example, [withheld]"
    assert events[4]["values"]["fields.agent"] == "Chrome/120.0.0.0"
    assert [
        word for word in ("Omar", "Reyes", "Kim", "kim@", "Oslo", "o@y", "198.51", '"40"', "secret") if word in text
    ] == []
    [record] = log.scan("action:tallystick.access_report")
    assert record.values == {
        "action": "tallystick.access_report",
        "crud": "r",
        "actor.id": "privacy",
        "fields.events": "5",
    }

    run("access-report 17 -o ida.html")
    page = Path("ida.html").read_text()
    assert ("Shared &lt;b&gt;plan" in page, "<b>" in page, "Omar" in page) == (True, False, False)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("17 -o r.pdf", 2, "use .json or .html"),
        ("17 -o data/r.json", 2, "inside the data folder"),
        ("17 -o r.json --by ida@x.example", 2, "the person's own"),
        ("18 -o r.json", 1, "Nothing matches"),
    ],
)
def test_no_access_report(run, log, arguments, status, message):
    assert message in run(f"access-report {arguments}", status=status).stderr
    assert (list(Path().rglob("r.*")), log.count("action:tallystick.*")) == ([], 0)


def test_an_integer_id_among_real_permit_applications(run, shared, folder):
    run(f"append {shared}/real-input/permit-applications.csv --map " + " --map ".join(PERMITS.split()))
    run("record a --actor 17 --set actor.fields.email=user17@x.example")
    run("record b --actor 40 --set fields.to=user17@x.example")
    done = json.loads(run("forget 17 --reason r --yes --json").stdout)
    assert done["values"] == {"actor.id": 1, "actor.fields.email": 1, "fields.to": 1}
    assert "Nothing matches" in run("erase --containing 17 --reason r --dry-run", status=1).stdout
    assert "in 126 events" in run("forget Resource21 --reason r --yes").stdout
    assert [text for text in (b"user17", b"resource21") if text in folder_bytes(folder).lower()] == []


def test_the_spellings_in_real_formats(run, shared, folder):
    run(
        f"append {shared}/samples/okta.json --map action=eventType --map actor.id=actor.id --map actor.name=actor.displayName --map actor.fields.email=actor.alternateId"
    )
    run(f"append {shared}/samples/django_auditlog.csv --map action=action --map actor.id=actor_id")
    run(f"append {shared}/samples/purview.csv --map action=Operation")
    run("forget 00u1 --also 'Zoë Müller' --reason r --yes")
    traces = (b"ida berg", b"ida.berg", b"ida_berg", b"ida%20berg", b"u00fcller")
    assert [text for text in traces if text in folder_bytes(folder).lower()] == []
    assert run("search actor.name:Omar --count").stdout == "2\n"


def test_an_access_report_withholds_third_people_and_others_records(run, log):
    third = {"actor.fields.impersonated_by": "Sam Stone", "target.type": "Lead", "target.name": "Per Holm"}
    bulk = json.dumps([{"email": "ida@x.example"}, {"name": "Nils Dahl"}])
    log.append(IDA | third | {"action": "a", "description": "Thanks, tomk"})
    log.append({"action": "a", "actor.id": "41", "actor.fields.username": "tomk", "fields.rows": bulk})
    text = run("access-report 17 -o -").stdout
    assert [word for word in ("Stone", "Holm", "tomk", "Nils") if word in text] == []
    assert json.loads(text)["events"][-1]["values"]["fields.rows"] == "[withheld]"


@pytest.mark.sqlite_only
def test_a_rerun_does_not_replace_another_certificate(run, log):
    reader = log.scan()
    next(reader)
    assert "'17' is a number" in run("forget 17 --reason r --yes --wait 0", status=2).stdout
    reader.close()
    Path("c.json").write_text("somebody else's")
    assert "only copy" in run("forget 17 --reason r --certificate c.json", status=2).stderr
    finished = run("forget 17 --reason r --certificate d.json").stdout
    assert ("A text is a number" in finished, "second look" in finished) == (True, False)
    assert Path("c.json").read_text() == "somebody else's"
