"""The kinds of model that a project may track."""

import uuid
from types import SimpleNamespace

import pytest
from django.core import checks
from django.core.management.sql import emit_post_migrate_signal
from django.db import connection, models, transaction
from django.test import RequestFactory
from django.test.utils import isolate_apps

from tallystick.integrations.django import acting_as, forget, record, track
from tallystick.integrations.django.registry import TRACKED
from tests.helpers.applications import summary


@pytest.fixture
def shop(app):
    before = dict(TRACKED)
    with isolate_apps("billing"):

        def model(name, base=models.Model, meta=(), **fields):
            return type(name, (base,), {"__module__": "billing.models", "Meta": type("Meta", (), dict(meta)), **fields})

        def key():
            return models.UUIDField(primary_key=True, default=uuid.uuid4)

        team = model("Team", id=key())
        person = model("Person", id=key(), team=models.ForeignKey(team, models.CASCADE), pin=models.TextField())
        clerk = model("Clerk", person, desk=models.TextField())
        shift = model(
            "Shift",
            meta={"db_table": '"public"."Shifts"' if app.vendor == "postgresql" else '"Shifts"'},
            pk=models.CompositePrimaryKey("team_id", "number"),
            team=models.ForeignKey(team, models.CASCADE, db_constraint=False, db_index=False),
            number=models.IntegerField(),
        )
        track(person, group="team", secret=["pin"])
        track(model("Guest", person, {"proxy": True}))
        track(clerk, group="team")
        track(shift, group="team__id")
        with connection.schema_editor() as editor:
            for one in (team, person, clerk, shift):
                editor.create_model(one)
        emit_post_migrate_signal(0, False, "default")
        yield SimpleNamespace(team=team.objects.create(), Clerk=clerk, Shift=shift, model=model)
        TRACKED.clear()
        TRACKED.update(before)
        with connection.schema_editor() as editor:
            for one in (shift, clerk, person, team):
                editor.delete_model(one)


def test_triggers_and_record_spell_each_key_alike_and_a_proxy_keeps_the_secrets(app, shop, log):
    clerk = shop.Clerk.objects.create(team=shop.team, pin="1234")
    record("shift.start", target=shop.Shift.objects.create(team=shop.team, number=2), group=shop.team)
    team = str(shop.team.pk)
    assert summary(app.deliver(log), "target.id", "group.id", "changes.pin.hidden") == [
        ("person.create", str(clerk.pk), team, "true"),
        ("clerk.create", str(clerk.pk), team, None),
        ("shift.create", f"{team},2", team, None),
        ("shift.start", f"{team},2", team, None),
    ]
    track(shop.model("Report", meta={"managed": False}))
    assert [one.id for one in checks.run_checks(databases=["default"])] == ["tallystick.W006"]


def test_history_and_forgetting_cover_each_table_of_an_inherited_model(app, shop, log):
    from django.contrib import admin

    clerk = shop.Clerk.objects.create(team=shop.team, desk="window")
    app.deliver(log)
    (request := RequestFactory().get("/")).user = app.zoe
    page = admin.ModelAdmin(shop.Clerk, admin.site).history_view(request, str(clerk.pk))
    assert [one["action"] for one in page.context_data["tallystick_events"]] == ["clerk.create", "person.create"]
    assert page.context_data["tallystick_events"][0]["actor"] == {"postgresql": "(database role owner)"}.get(
        app.vendor, ""
    )
    with acting_as(clerk), transaction.atomic():
        forget(clerk.person_ptr)
        clerk.delete()
    app.deliver(log, obey_forget=True)
    assert (log.count("action:clerk.delete"), log.count("window")) == (1, 0)
