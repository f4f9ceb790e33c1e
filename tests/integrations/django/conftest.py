"""The example project, set up in this process on a database that the tests of one module share."""

import os
import sys
from types import SimpleNamespace

import django
import pytest
from django.conf import settings
from django.core.management import call_command
from django.db import connections

from tests.helpers.applications import EXAMPLES, VENDORS, Application
from tests.helpers.stores import database_of


def use(database):
    connections.close_all()
    connections.settings["default"] = connections.configure_settings({"default": database})["default"]
    del connections["default"]


@pytest.fixture(scope="session")
def billing():
    sys.path.insert(0, str(EXAMPLES / "django_billing"))
    os.environ["DJANGO_SETTINGS_MODULE"] = "billing.settings"
    settings.LOGGING_CONFIG, settings.ALLOWED_HOSTS = None, ["testserver"]
    settings.PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
    django.setup()
    del os.environ["DJANGO_SETTINGS_MODULE"]
    from billing import models
    from billing.settings import database

    return SimpleNamespace(**vars(models), database=database, use=use)


@pytest.fixture(scope="module", params=VENDORS)
def migrated(billing, request, tmp_path_factory):
    with Application.made(request.param, tmp_path_factory.mktemp("django"), request) as made:
        use(billing.database(made.url))
        call_command("migrate", verbosity=0)
        yield made
        connections.close_all()


@pytest.fixture
def app(billing, migrated, log, folder, monkeypatch):
    """The database with the org `acme` and its member `zoe`, and nothing in the outbox."""
    use(billing.database(migrated.url))
    monkeypatch.setitem(settings.TALLYSTICK, "DATA", folder)
    monkeypatch.setitem(settings.TALLYSTICK, "DATABASE_URL", database_of(folder))
    for model in (billing.Org, billing.User, billing.Tag):
        model.objects.all().delete()
    migrated.zoe = billing.User.objects.create_superuser("zoe.lindqvist", "zoe@example.com", "pass")
    migrated.acme = billing.Org.objects.create(id="acme")
    migrated.acme.members.add(migrated.zoe)
    migrated.sql("DELETE FROM tallystick_outbox")
    return migrated
