"""`migrate` keeps the triggers right, and the system checks catch a wrong set-up."""

import io

import pytest
from django.apps import apps
from django.apps.registry import Apps
from django.conf import settings
from django.core import checks
from django.core.management import CommandError, call_command
from django.core.management.sql import emit_post_migrate_signal, emit_pre_migrate_signal
from django.db import connection, connections, migrations, models
from django.db.migrations.state import ProjectState

from tallystick.integrations.django import acting_as, record
from tallystick.integrations.django.registry import TRACKED, Options
from tests.helpers.applications import summary


def changes(event):
    return {name.removeprefix("changes."): text for name, text in event.items() if name.startswith("changes.")}


def test_data_migrations_between_changes_of_shape_are_recorded_and_show_no_secret(app, billing, log):
    billing.Invoice.objects.create(org_id="acme", cents=1, iban="NL01").tags.create(name="t")
    app.deliver(log)

    def setting(table, assignments):
        return migrations.RunSQL(f"UPDATE {table} SET {assignments}", migrations.RunSQL.noop)

    migration = migrations.Migration("0002", "billing")
    migration.atomic = app.vendor == "sqlite"  # PostgreSQL alters no table that has deferred checks pending.
    migration.operations = [
        migrations.RemoveField("invoice", "status"),
        migrations.AddField("invoice", "status", models.TextField(default="")),
        migrations.AddField("invoice", "extra", models.TextField(null=True)),
        setting("billing_invoice", "status = 'n', extra = iban"),  # No model has `extra`, so it is secret.
        migrations.RenameField("invoice", "iban", "account"),
        migrations.RenameField("invoice", "org", "tenant"),
        migrations.RemoveField("invoice", "extra"),
        setting("billing_invoice", "account = 'NL02', status = 'm'"),
        migrations.RenameField("invoice", "tags", "labels"),
        migrations.AlterModelTable("invoice", "bills"),
        setting("bills", "cents = 2"),
    ]
    state = ProjectState.from_apps(apps)
    emit_pre_migrate_signal(0, False, "default")
    with connection.schema_editor(atomic=migration.atomic) as editor:
        migration.apply(state.clone(), editor)
    app.sql("UPDATE bills SET status = 'late'", "DELETE FROM bills_labels")
    *updates, unlinked = events = app.deliver(log)
    assert list(map(changes, updates)) == [
        {"status.old": "", "status.new": "n", "extra.hidden": "true"},
        {"account.hidden": "true", "status.old": "n", "status.new": "m"},
        {"cents.old": "1", "cents.new": "2"},
        {"status.old": "m", "status.new": "late"},
    ]
    assert ({event["group.id"] for event in events}, unlinked["action"]) == ({"acme"}, "invoice_tags.delete")

    with connection.schema_editor(atomic=migration.atomic) as editor:
        migration.unapply(state, editor)
    emit_post_migrate_signal(0, False, "default")
    with acting_as("job"):
        billing.Invoice.objects.update(iban="NL03", cents=3)
    assert summary(app.deliver(log), "actor.id", "changes.iban.hidden", "changes.cents.new") == [
        ("invoice.update", "job", "true", "3")
    ]


def test_a_column_that_the_models_do_not_know_is_secret(app, billing, log):
    app.sql("ALTER TABLE billing_invoice ADD COLUMN old_name text")
    call_command("migrate", verbosity=0, skip_checks=True)
    billing.Invoice.objects.create(org_id="acme", cents=1)
    app.sql("UPDATE billing_invoice SET old_name = 'x'")
    assert changes(app.deliver(log)[-1]) == {"old_name.hidden": "true"}


def test_migrate_mends_a_missing_trigger_on_the_record(app, log):
    if app.vendor == "sqlite":
        [(name,)] = app.sql("SELECT name FROM sqlite_master WHERE tbl_name = 'auth_user' AND name LIKE '%update'")
    app.sql(f"DROP TRIGGER {name}" if app.vendor == "sqlite" else "ALTER TABLE auth_user DISABLE TRIGGER USER")
    assert [one.id for one in checks.run_checks(databases=["default"])] == ["tallystick.W004"]
    call_command("migrate", verbosity=0)
    assert summary(app.deliver(log), "target.id") == [("tracking.fault", "user"), ("tracking.resume", "user")]


@pytest.mark.parametrize("migrated", ["sqlite"], indirect=True)
def test_the_relay_warns_of_what_no_migrate_has_put_in_force(app, billing, monkeypatch):
    monkeypatch.setitem(TRACKED, billing.Tag, Options(None, [], []))
    monkeypatch.setitem(TRACKED, billing.Invoice, Options("org", ["cents"], []))
    call_command("tallystick_relay", "--once", stdout=io.StringIO(), stderr=(said := io.StringIO()))
    assert [f"of {name} is not in force" in said.getvalue() for name in ("tag", "invoice", "user")] == [
        True,
        True,
        False,
    ]
    with pytest.raises(CommandError, match="invalid choice: 'nope'"):
        call_command("tallystick_relay", "--database", "nope")


@pytest.mark.parametrize("migrated", ["sqlite"], indirect=True)
def test_the_checks_name_each_mistake(app, billing, monkeypatch):
    assert checks.run_checks() == []
    monkeypatch.setattr(settings, "TALLYSTICK", {"URL": "http://127.0.0.1:1", "PROXYS": [], "ACTOR": "no.such"})
    monkeypatch.setattr(settings, "MIDDLEWARE", settings.MIDDLEWARE[:-1])
    monkeypatch.setitem(TRACKED, billing.Tag, Options(None, ["nmae"], []))
    said = " ".join(one.msg for one in checks.run_checks())
    for part in ("did you mean 'PROXIES'", "ID and SECRET", "No module named", "without their user", "no field 'nmae'"):
        assert part in said


@pytest.mark.parametrize("migrated", ["sqlite"], indirect=True)
def test_on_another_database_record_works_and_track_is_refused(app, billing, log, tmp_path, monkeypatch):
    billing.use(billing.database(f"sqlite:///{tmp_path / 'other.db'}"))
    monkeypatch.setattr(connections["default"], "vendor", "otherbase")
    assert any("cannot be tracked on otherbase" in one.msg for one in checks.run_checks())
    emit_pre_migrate_signal(0, False, "default")
    emit_post_migrate_signal(0, False, "default", apps=Apps())
    with acting_as("job"):
        record("reminders.send")
    call_command("tallystick_relay", "--once", verbosity=0)
    assert log.count("action:reminders.send actor.id:job") == 1
