import json
import os

import pytest

import tallystick
from tallystick import ErasurePending, InputError, Log, NotFound
from tallystick.log.admin.credentials import create_credential
from tallystick.log.admin.holds import lift_hold, place_hold
from tallystick.log.api import handle_of
from tallystick.log.erasure import forget
from tallystick.log.state.settings import read_settings
from tests.helpers.support import folder_bytes, python

IDA = {"actor.id": "17", "actor.name": "Ida Berg", "actor.fields.email": "ida@x.example", "source_ip": "192.0.2.7"}
OMAR = {"actor.id": "40", "actor.name": "Omar Reyes"}


def record(log, *events):
    return log.append_many({"action": "a"} | event for event in events)


def blanks(log):
    log.verify()
    erased = {event.index: sorted(event.to_dict().get("erased", ())) for event in log.scan()}
    return {index: erased[index] for index in sorted(erased) if erased[index]}


def left(result):
    return {(one.text, one.why): one.count for one in result.left}


@pytest.mark.both_stores
def test_their_own_values_go_and_elsewhere_only_what_is_distinctive(log, folder):
    receipts = record(
        log,
        IDA
        | {"group.id": "acme", "actor.fields.role": "auditor", "description": "Ida signed in", "fields.amount": "17"},
        OMAR | {"group.id": "acme", "fields.to": "IDA%40x.example", "description": "17 auditors, and an auditor"},
        OMAR | {"group.id": "globex", "target.id": "17", "target.type": "invoice", "created": "2026-03-17T17:17:17Z"},
        OMAR | {"target.id": "17", "target.type": "member", "changes.phone.old": "+46 70 123 45 67"},
        OMAR | {"description": "Rang +46701234567", "fields.cc": "frida@x.example", "fields.note": "Ask Ms Berg"},
        {"is_anonymous": True, "source_ip": "192.0.2.7"},
    )
    preview = log.forget("17", as_target=["member"], reason="r", dry_run=True)
    assert (blanks(log), preview.certificate) == ({}, None)
    result = log.forget("17", as_target=["member"], reason="r")
    assert blanks(log) == {
        0: sorted([*IDA, "actor.fields.role", "description"]),
        1: ["fields.to"],
        3: ["changes.phone.old", "target.id", "target.type"],
        4: ["description"],
        5: ["source_ip"],
    }
    assert left(result) == {
        ("17", "number"): 3,
        ("auditor", "word"): 1,
        ("ida@x.example", "glued"): 1,
        ("Berg", "part"): 1,
    }
    assert result.left[0].examples == ({"event": receipts[4].id, "attribute": "fields.cc", "text": "frida@x.example"},)
    assert result.left[1].by_group == {"acme": {"fields.amount": 1, "description": 1}, "globex": {"target.id": 1}}
    assert (result.by_group["acme"]["fields.to"], result.target_types) == (1, {"invoice": 1})
    for name in ("events", "values", "by_group", "left", "identifiers"):
        assert getattr(preview, name) == getattr(result, name)
    assert [
        text for text in (b"ida berg", b"ida%40", b"192.0.2.7", b"701234567") if text in folder_bytes(folder).lower()
    ] == []


@pytest.mark.parametrize(
    ("other", "text"),
    [
        ({"actor.id": "18", "actor.name": "ida berg"}, "Ida Berg"),
        ({"actor.id": "18", "actor.name": "Anna Ida Berg"}, "Ida Berg"),
        ({"actor.id": "18", "actor.fields.email": "ida@x.example"}, "ida@x.example"),
        ({"actor.id": "18", "actor.name": "Ida Berg (2)"}, "Ida Berg"),
        ({"target.id": "18", "target.type": "user", "target.name": "Ida Berg"}, "Ida Berg"),
        ({"actor.id": "18", "fields.ip": "192.0.2.7"}, "192.0.2.7"),
        ({"actor.id": "18", "source_ip": "192.0.2.7"}, "192.0.2.7"),
        ({"actor.name": "Omar Reyes", "source_ip": "192.0.2.7"}, "192.0.2.7"),
        ({"target.id": "18", "target.type": "member", "target.name": "Ida Berg"}, "Ida Berg"),
    ],
)
def test_what_somebody_else_has_too_is_listed_and_stays(log, other, text):
    record(log, OMAR | {"description": f"About {text}"}, IDA | {"description": f"It is {text}"}, other)
    result = log.forget("17", as_target=["member"], also=[text], reason="r")
    assert blanks(log) == {1: sorted([*IDA, "description"])}
    assert left(result) == {(text, "shared"): 2}


def test_another_actors_manager_or_an_id_of_something_else(log):
    laptop, session = "9f1c22ab-aaaa-4217-beef-00163e5a7c01", "0b7e11cd-bbbb-4000-8000-5a7c0100163e"
    record(
        log,
        IDA
        | {"actor.fields.device": laptop, "actor.fields.session": session, "actor.fields.manager": "omar@x.example"},
        OMAR
        | {
            "actor.fields.manager": "Ida Berg",
            "target.id": laptop,
            "fields.of": session,
            "fields.from": "omar@x.example",
        },
    )
    result = log.forget("17", reason="r")
    assert blanks(log)[1] == ["actor.fields.manager", "fields.of"]
    assert left(result) == {(laptop, "shared"): 1, ("omar@x.example", "foreign"): 1}


def test_also_adds_an_identifier_but_never_a_number_or_a_word_of_the_logs_own(log):
    record(
        log, IDA, {"action": "invoice.void", "description": "by Lindqvist", "fields.a": "an invoice", "fields.b": "9"}
    )
    result = log.forget("17", also=["Lindqvist", "invoice", "9"], reason="r")
    assert (blanks(log)[1], left(result)) == (["description"], {("invoice", "shared"): 2, ("9", "number"): 1})


@pytest.mark.both_stores
def test_an_id_that_is_different_people_in_different_groups(log):
    record(log, IDA | {"group.id": "acme"}, OMAR | {"actor.id": "17", "group.id": "globex", "description": "Ida Berg"})
    with pytest.raises(InputError, match="may be different people: 'ida berg' in the group 'acme', and 'omar reyes'"):
        log.forget("17", reason="r")
    assert log.forget("17", also=["Ida Berg", "Omar Reyes"], reason="r", dry_run=True).events == 2
    log.forget("17", group="acme", reason="r")
    assert list(blanks(log)) == [0]


def test_one_person_in_two_groups_is_forgotten_in_both(log):
    renamed = IDA | {"group.id": "globex", "actor.name": "Ida Lund"}
    record(log, IDA | {"group.id": "acme"}, renamed, {"actor.id": "17", "group.id": "initech"})
    assert set(log.forget("17", reason="r").by_group) == {"acme", "globex", "initech"}


def test_a_hold_refuses_it_or_is_reported_and_a_later_run_takes_the_rest(log, folder):
    record(log, IDA | {"group.id": "acme"}, IDA | {"group.id": "globex"})
    place_hold(handle_of(log), "case-1", group="globex", actor="17", reason="lawsuit", by="test")
    with pytest.raises(InputError, match="legal hold 'case-1'"):
        log.forget("17", reason="r")
    assert blanks(log) == {}
    result = log.forget("17", reason="r", skip_held=True)
    assert (list(blanks(log)), result.held, result.certificate["summary"]["held"]) == ([0], {"case-1": 2}, 2)
    assert left(result)["ida@x.example", "remains"] == 1
    lift_hold(handle_of(log), "case-1", reason="settled", by="test")
    assert log.forget("17", reason="r").left == ()
    assert blanks(log)[2] == ["fields.actor"]
    assert b"ida@x" not in folder_bytes(folder)


def test_an_identifier_in_a_name_is_reported_and_never_copied_into_the_record(log):
    record(log, IDA, OMAR | {"fields.seen by ida@x.example": "ida@x.example"})
    result = log.forget("17", reason="r")
    assert (result.in_keys, left(result)) == (("fields.seen by ida@x.example",), {("ida@x.example", "remains"): 1})
    assert "ida@" not in json.dumps(result.certificate)


def test_traces_beside_the_events_go_too(log, folder):
    record(log, IDA | {"group.id": "ida@x.example"}, OMAR)
    create_credential(handle_of(log), "reader", by="test", label="for Ida Berg")
    log.erase(actor="40", reason="asked for by Ida Berg", by="17")
    preview, result = (log.forget("17", reason="r", dry_run=dry_run) for dry_run in (True, False))
    assert (preview.groups_forgotten, preview.saved) == (result.groups_forgotten, result.saved) == (1, 1)
    assert {"reason", "by"} < result.values.keys()
    assert [text for text in (b"ida berg", b"ida@") if text in folder_bytes(folder).lower()] == []


def test_the_scan_holds_no_lock_and_what_arrives_meanwhile_counts(log, folder, monkeypatch):
    record(log, IDA, OMAR | {"fields.to": "new@x.example", "description": "Ida Berg"})
    arrivals = [{"description": "ida@x.example"}, {"actor.id": "18", "actor.name": "Ida Berg"}]
    arrivals += [{"actor.id": "17", "actor.fields.email": "new@x.example"}]
    forgetter = forget.Forgetter(handle_of(log), forget.Person("17"), reason="r", by="test")
    with Log(folder, timeout=0) as other, handle_of(log).store.reading() as view:
        forgetter.preview(view, lambda done, total: record(other, arrivals.pop()))
    extending = forget.extending
    monkeypatch.setattr(forget, "extending", lambda handle: record(log, *arrivals) and extending(handle))
    result = forgetter.forget(wait=1)
    assert blanks(log) == {0: sorted(IDA), 2: ["actor.fields.email", "actor.id"], 3: ["description"]}
    assert left(result) == {("new@x.example", "remains"): 1, ("Ida Berg", "shared"): 2}


@pytest.mark.both_stores
@pytest.mark.parametrize("step", ["RollbackGuard.begin_forgetting", "Survey.look_again", "Forgetter.finish"])
def test_a_crash_is_completed_by_running_it_again(log, folder, step):
    record(log, IDA, OMAR | {"fields.to": "ida@x.example"})
    log.close()
    script = f"""
from tallystick.log.erasure.forget import Forgetter, Survey
from tallystick.log.state.rollback_guard import RollbackGuard
real = {step}
{step} = lambda *arguments: ({step == "Forgetter.finish"} or real(*arguments), os._exit(9))
log.forget("17", reason="request 1")"""
    with python(script, folder) as crashing:
        assert crashing.wait() == 9
    with Log(folder, database=os.environ.get("TALLYSTICK_DATABASE_URL")) as again:
        result = again.forget("17", reason="request 1")
        assert (result.events, sum(result.values.values())) == (2, 5)
        assert tallystick.verify(result.certificate, key=again.public_key).summary.values == 5
        assert again.count("action:tallystick.forget") == 1
        assert b"ida@x" not in folder_bytes(folder)
        assert (again.forget("17", reason="request 1").certificate, list(folder.glob("memory/*forgetting*"))) == (
            None,
            [],
        )


@pytest.mark.sqlite_only
def test_no_certificate_is_given_while_a_reader_keeps_copies(log, folder):
    record(log, IDA | {"group.id": "ida@x.example"}, OMAR)
    with Log(folder) as other:
        reader = other.scan()
        next(reader)
        with pytest.raises(ErasurePending) as pending:
            log.forget("17", group="ida@x.example", reason="r", wait=0)
        assert (pending.value.erasure.events, pending.value.erasure.certificate) == (1, None)
        reader.close()
    assert log.forget("17", group="ida@x.example", reason="r").certificate["summary"]["values"] == 5


def test_the_certificate_holds_no_personal_data(log):
    record(log, IDA | {"group.id": "acme"}, OMAR | {"fields.to": "ida@x.example"})
    certificate = log.forget("17", reason="request 1", by="Priya Raman").certificate
    summary = tallystick.verify(certificate, key=log.public_key).summary
    assert (summary.values, summary.events, summary.reason) == (5, 2, "request 1")
    assert [text for text in ("Ida", "ida@", '"17"', "Priya", "acme") if text in json.dumps(certificate)] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"actor": ""}, "is empty"),
        ({"actor": 17}, "must be text"),
        ({"also": "ida@x.example"}, "each a list"),
        ({"also": ["--"]}, "a letter or digit"),
        ({"as_target": ["t"] * 1001}, "up to 1,000"),
        ({"reason": "asked from 192%2E0.2.7"}, "the reason repeats '192.0.2.7'"),
        ({"reason": "Ms Berg asked"}, "the reason repeats 'Berg'"),
        ({"reason": "user #17 asked"}, "names the person by their id"),
        ({"by": "Ida Berg"}, "who erases repeats"),
        ({"by": "17"}, "the person's own id"),
        ({"group": "nobody"}, "no group"),
    ],
)
def test_refused(log, arguments, message):
    record(log, IDA)
    with pytest.raises((InputError, NotFound), match=message):
        log.forget(**{"actor": "17", "reason": "r"} | arguments)
    assert blanks(log) == {}


def test_nobody_is_forgotten_without_a_trace_of_that(log):
    record(log, IDA)
    assert (log.forget("18", reason="r").events, log.checkpoint()["size"]) == (0, 1)
    with handle_of(log).store.reading() as view:
        assert read_settings(view, handle_of(log).keys).forgotten == {}


def test_a_namesake_by_first_and_last_name(log):
    names = {"actor.fields.first_name": "Ida", "actor.fields.last_name": "Berg", "description": "Ida Berg signed in"}
    record(log, names | {"actor.id": "17"}, names | {"actor.id": "18"})
    assert left(log.forget("17", reason="r"))["Ida Berg", "shared"] == 1
    assert list(blanks(log)) == [0]


def test_their_invitation_and_their_failed_login_are_not_somebody_elses(log):
    invitation = {
        "target.id": "9",
        "target.type": "member",
        "target.name": "Ida Berg",
        "target.fields.to": "ida@x.example",
    }
    record(log, IDA, OMAR | invitation, {"actor.id": "anonymous", "actor.fields.email": "ida@x.example"})
    record(log, OMAR | {"target.id": "9", "target.type": "UserDocument", "target.name": "Ida Berg CV"})
    log.forget("17", reason="r")
    assert list(blanks(log).values())[1:] == [
        ["target.fields.to", "target.name"],
        ["actor.fields.email"],
        ["target.name"],
    ]


@pytest.mark.parametrize(
    ("actor", "first", "second"),
    [
        ("1", *({"actor.name": "admin", "actor.fields.email": f"{name}@x.example"} for name in ("ida", "omar"))),
        ("user-1001", {"actor.name": "Ida Berg"}, {"actor.name": "Omar Reyes"}),
        ("1", {"actor.name": "Ida"}, {"actor.name": "Omar"}),
    ],
)
def test_other_ids_that_are_different_people(log, actor, first, second):
    record(log, first | {"actor.id": actor, "group.id": "a"}, second | {"actor.id": actor, "group.id": "b"})
    with pytest.raises(InputError, match="may be different people"):
        log.forget(actor, reason="r")


def test_an_id_that_is_also_a_groups_or_an_invoices(log):
    own = {"actor.id": "a0000017", "actor.fields.customer_id": "cus_12345678"}
    record(log, own, OMAR | {"group.id": "cus_12345678", "target.id": "a0000017", "target.type": "invoice"})
    assert left(log.forget("a0000017", reason="r")) == {("a0000017", "shared"): 1, ("cus_12345678", "shared"): 1}
    assert list(blanks(log)) == [0]


def test_a_user_with_their_distinctive_id_is_them_without_being_named(log):
    uuid = "9f1c22ab-aaaa-4217-beef-00163e5a7c01"
    about = {"target.id": uuid, "target.type": "User", "changes.email.new": "ida@x.example"}
    record(log, OMAR | about, OMAR | {"target.id": uuid, "target.type": "mailbox", "fields.to": "ida@x.example"})
    assert log.forget(uuid, reason="r").target_types == {}
    assert blanks(log) == {0: sorted(about), 1: ["fields.to", "target.id"]}


def test_an_imports_actor_fields_go_and_other_emails_in_their_events_are_listed(log):
    imported = {"fields.actor": "iberg", "fields.actor_ip": "192.0.2.7", "fields.remote_addr": "192.0.2.8"}
    about = {"target.id": "17", "target.type": "member", "fields.changes": "email: old@x.example -> none"}
    record(log, imported | {"actor.id": "17", "fields.email": "ida@x.example"}, about, {"fields.to": "old@x.example"})
    with pytest.raises(InputError, match="repeats 'iberg'"):
        log.forget("17", reason="iberg asked")
    result = log.forget("17", as_target=["member"], reason="r")
    assert blanks(log) == {0: sorted([*imported, "actor.id"]), 1: sorted(about)}
    assert left(result) == {("ida@x.example", "foreign"): 1, ("old@x.example", "foreign"): 1}


def test_erase_finds_the_nested_key_that_forget_reports(log, folder):
    record(log, IDA, OMAR | {"fields.perm.ida@x.example.role": "owner"})
    assert log.forget("17", reason="r").in_keys == ("fields.perm.ida@x.example.role",)
    log.erase(containing="ida@x.example", in_keys=True, reason="r")
    assert b"ida@x" not in folder_bytes(folder)


def test_the_logs_own_words_and_counts_are_nobodys(log):
    record(log, IDA, {"actor.id": "1"})
    log.forget("17", reason="r")
    assert log.forget("1", also=["tallystick"], reason="r").left == ()
    assert list(blanks(log)) == [0, 1]


def test_a_rerun_gives_the_first_runs_certificate_and_the_places_that_it_left(log, folder):
    [_, glued] = record(log, IDA, OMAR | {"description": "ida@x.example.png"})
    forget.Forgetter(handle_of(log), forget.Person("17"), reason="r", by="test").forget(wait=1)
    assert [path.read_bytes().count(b"ida") for path in folder.glob("memory/*forgetting*")] == [0]
    record(log, {"actor.id": "17"})
    result = log.forget("17", reason="r")
    assert (result.resumed, result.values, result.certificate["summary"]["values"]) == (True, {"actor.id": 1}, 4)
    assert [(one.why, one.examples[0]["event"]) for one in result.left] == [("glued", glued.id)]


def test_a_note_that_nobody_comes_back_for_is_deleted(log, folder):
    record(log, IDA)
    guard = handle_of(log).keys.guard
    guard.begin_forgetting("old", b"{}")
    os.utime(folder / "memory/default.forgetting-old", (0, 0))
    guard.begin_forgetting("new", b"{}")
    log.forget(actor=IDA["actor.id"], reason="r")
    assert (guard.forgetting("old"), guard.forgetting("new")) == (b"", b"{}")
