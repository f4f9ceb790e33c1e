"""`tallystick track`: what the triggers record of plain SQL, from any program."""

import json
import shlex

import psycopg
import pytest

from tests.helpers.applications import only_on, summary

ONE = "INSERT INTO invoice (id, org, status) VALUES (1, 'acme', 'open')"


def test_each_kind_of_change_is_one_event_with_just_what_changed(app, log):
    app.sql(
        "INSERT INTO invoice VALUES (1, 'acme', 'open', false, 'NL02', 't0ken', 5)",
        "UPDATE invoice SET status = 'paid', is_paid = true, seen = 6",
        "UPDATE invoice SET status = 'paid', seen = 7",
        "UPDATE invoice SET status = NULL, iban = 'NL03'",
        "BEGIN",
        "UPDATE invoice SET status = 'never'",
        "ROLLBACK",
        "DELETE FROM invoice",
    )
    assert not any(secret in str(app.sql("SELECT * FROM tallystick_outbox")) for secret in ("NL0", "t0ken"))
    about = {"target.type": "invoice", "target.id": "1", "group.id": "acme"}
    hidden = {"changes.iban.hidden": "true", "changes.reset_token.hidden": "true"}

    def event(verb, **changes):
        named = {"changes." + ".".join(name.rsplit("_", 1)): text for name, text in changes.items()}
        return {"action": f"invoice.{verb}", "crud": verb[0], **about, **named}

    assert app.deliver(log) == [
        event("create", id_new="1", org_new="acme", status_new="open", is_paid_new="false") | hidden,
        event("update", status_old="open", status_new="paid", is_paid_old="false", is_paid_new="true"),
        event("update", status_old="paid", iban_hidden="true"),
        event("delete", id_old="1", org_old="acme", is_paid_old="true") | hidden,
    ]
    assert app.sql("SELECT * FROM tallystick_outbox") == []


def test_odd_names_values_and_widths_survive(application, log, run):
    name, blob = """a "b' %s?\\.$$""", "bytea" if application.vendor == "postgresql" else "blob"
    quoted, wide = '"' + name.replace('"', '""') + '"', ", ".join(f"c{number} integer" for number in range(600))
    application.sql(
        f"CREATE TABLE {quoted} (a integer, b text, {quoted} text, r float8, x {blob}, {wide}, PRIMARY KEY (b, a))"
    )
    run(f"track {shlex.quote(name)} --source {application.url}")
    text, two_bytes = 'q"\\\n\t😀 {"a": 1}', r"'\x00ff'" if blob == "bytea" else "x'00ff'"
    application.sql(
        f"INSERT INTO {quoted} (a, b, {quoted}, r, x) VALUES (1, '', '{text}', 0.30000000000000004, {two_bytes})"
    )
    [event] = application.deliver(log)
    assert (event["action"], event["target.id"], event["changes.b.new"]) == (f"{name}.create", ",1", "")
    assert [event[f"changes.{column}.new"] for column in (name, "r", "x")] == [text, "0.30000000000000004", r"\x00ff"]


@only_on("sqlite")
def test_what_only_sqlite_can_hold_is_recorded(application, log, run):
    application.sql("CREATE TABLE t (v COLLATE NOCASE)")
    assert "no target.id" in run(f"track t --source {application.url}").stderr
    values = ["'a'", "'A'", "'a' || char(0) || 'b'", "CAST(x'61ff' AS TEXT)", "9e999", "9223372036854775807"]
    application.sql("INSERT INTO t VALUES (NULL)", *(f"UPDATE t SET v = {value}" for value in values))
    recorded = [event.get("changes.v.new") for event in application.deliver(log)]
    assert recorded == [None, "a", "A", "a\0b", r"a\xff", "Inf", "9223372036854775807"]


@only_on("postgresql")
def test_one_setting_names_the_actor_for_one_transaction(app, log):
    named = json.dumps({"id": 17, "name": "Zoë", "email": "z@example.com", "source_ip": "192.0.2.7"})
    for actor in ("u-40", named, "{broken"):
        app.sql("BEGIN", f"SET LOCAL tallystick.actor = '{actor}'", ONE, "COMMIT", "TRUNCATE invoice")
    assert summary(app.deliver(log), "actor.id", "actor.fields.email", "source_ip") == [
        one
        for actor in (("u-40", None, None), ("17", "z@example.com", "192.0.2.7"), ("{broken", None, None))
        for one in (("invoice.create", *actor), ("invoice.truncate", None, None, None))
    ]
    assert log.count("metadata.database_role:owner") == 3


@only_on("postgresql")
def test_a_role_needs_no_rights_on_the_outbox_and_has_none(app, log, cluster):
    cluster.sql(app.url, "CREATE ROLE clerk; GRANT INSERT ON public.invoice TO clerk")
    try:
        cluster.sql(app.url, f"SET ROLE clerk; SET search_path = public; {ONE}")
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            cluster.sql(app.url, "SET ROLE clerk; DELETE FROM public.tallystick_outbox")
    finally:
        cluster.sql(app.url, "DROP OWNED BY clerk; DROP ROLE clerk")
    assert summary(app.deliver(log)) == [("invoice.create",)]


@only_on("postgresql")
def test_partitions_and_other_schemas(application, log, run):
    application.sql(
        "CREATE SCHEMA sales",
        "CREATE TABLE sales.orders (id integer PRIMARY KEY) PARTITION BY RANGE (id)",
        "CREATE TABLE sales.early PARTITION OF sales.orders DEFAULT",
    )
    run(f"track sales.orders --source {application.url}")
    application.sql("INSERT INTO sales.early VALUES (3)", "ALTER TABLE sales.early DISABLE TRIGGER USER")
    assert summary(application.deliver(log), "target.id") == [("orders.create", "3"), ("tracking.fault", "orders")]


@only_on("postgresql")
def test_a_change_comes_before_the_one_that_the_applications_own_trigger_makes_of_it(app, log):
    app.sql(
        """CREATE FUNCTION number() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN UPDATE invoice SET status = NEW.id; RETURN NULL; END'""",
        "CREATE TRIGGER after_insert AFTER INSERT ON invoice FOR EACH ROW EXECUTE FUNCTION number()",
        ONE,
    )
    assert summary(app.deliver(log)) == [("invoice.create",), ("invoice.update",)]


@only_on("postgresql")
def test_a_change_is_seen_though_both_values_print_alike(app, log):
    app.sql(
        "ALTER TABLE invoice ADD j jsonb, ADD r float8", """INSERT INTO invoice (id, j, r) VALUES (1, '"1"', 0.3)"""
    )
    app.sql("SET extra_float_digits = 0", "UPDATE invoice SET j = '1', r = 0.30000000000000004")
    assert summary(app.deliver(log), "changes.j.new", "changes.r.new")[1] == (
        "invoice.update",
        "1",
        "0.30000000000000004",
    )


def test_no_change_of_the_table_breaks_a_write_or_shows_a_secret(app, log, run):
    app.sql("ALTER TABLE invoice ADD COLUMN note text", "ALTER TABLE invoice RENAME COLUMN iban TO account")
    app.sql("INSERT INTO invoice (id, account) VALUES (1, 'NL02')")
    assert summary(app.deliver(log)) == [("invoice.create",), ("tracking.fault",)]
    run(f"track invoice --source {app.url}")
    app.sql("INSERT INTO invoice (id, org, account, seen) VALUES (2, 'acme', 'NL02', 1)")
    created, resumed = app.deliver(log)
    assert (created["changes.account.hidden"], created["group.id"], resumed["action"]) == (
        "true",
        "acme",
        "tracking.resume",
    )
    assert log.count("NL02") == log.count("changes.seen.new:1") == 0


@only_on("postgresql")
def test_a_new_column_is_recorded_at_once_on_postgresql(app, log):
    app.sql(
        "ALTER TABLE invoice ADD note text, ADD api_key text, DROP status",
        "INSERT INTO invoice (id, note, api_key) VALUES (1, 'n', 'k')",
    )
    assert summary(app.deliver(log), "changes.note.new", "changes.api_key.hidden") == [("invoice.create", "n", "true")]


@pytest.mark.parametrize("is_noticed_first", [True, False])
def test_a_missing_trigger_goes_on_the_record_once(app, log, run, is_noticed_first):
    if app.vendor == "sqlite":
        [(name,)] = app.sql("SELECT name FROM sqlite_master WHERE name LIKE 'tallystick%update'")
    app.sql(f"DROP TRIGGER {name}" if app.vendor == "sqlite" else "ALTER TABLE invoice DISABLE TRIGGER USER")
    for _ in range(2 * is_noticed_first):
        assert "missing, disabled or altered" in run(f"relay --once --source {app.url}", 2).stderr
    run(f"track invoice --source {app.url}")
    run(f"relay --once --source {app.url}")
    assert [log.count(f"action:tracking.{what} target.id:invoice") for what in ("fault", "resume")] == [1, 1]


def test_untracking_is_on_the_record(app, log, run):
    run(f"untrack invoice --source {app.url}")
    app.sql(ONE)
    assert summary(app.deliver(log), "target.id") == [("tracking.stop", "invoice")]
    assert "is not tracked" in run(f"untrack invoice --source {app.url}", 1).stderr


def test_a_table_of_tokens_shows_none(application, log, run):
    application.sql("CREATE TABLE auth_token (key text PRIMARY KEY, secretary text, token_count integer)")
    assert json.loads(run(f"track auth_token --source {application.url} --json").stdout)["secret"] == ["key"]
    application.sql("INSERT INTO auth_token VALUES ('k3y', 's', 1)")
    assert "k3y" not in str(application.sql("SELECT * FROM tallystick_outbox"))


def test_mistakes_are_refused_and_change_nothing(app, run):
    before = app.sql("SELECT * FROM tallystick_tracked")
    for line, reason in {
        "nothing": "no table 'nothing'",
        "invoice --secret ibn": "no column 'ibn'; it has id, org",
        "invoice --group-column iban": "cannot give the group",
        "tallystick_outbox": "own table",
    }.items():
        assert reason in run(f"track {line} --source {app.url}", 2).stderr
    assert app.sql("SELECT * FROM tallystick_tracked") == before
    assert "four slashes" in run("track t --source sqlite:///no/such.db", 2).stderr
    assert "must be postgresql://" in run("track t --source mysql:t", 2).stderr
