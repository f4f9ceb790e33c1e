"""The Django app, which connects everything when the project starts."""

from django.apps import AppConfig, apps
from django.core.checks import Tags, register
from django.db import connections
from django.db.backends.signals import connection_created
from django.db.models.signals import post_migrate, pre_migrate


class TallystickConfig(AppConfig):
    name = "tallystick.integrations.django"
    label = "tallystick"

    def ready(self) -> None:
        from tallystick.integrations.django import checks, database, migrating, reading, recording

        register(checks.check_setup)
        register(checks.check_triggers, Tags.database)
        pre_migrate.connect(migrating.before_migrating, sender=self)
        post_migrate.connect(migrating.after_migrating, sender=self)
        connection_created.connect(database.name_actors_on)
        for connection in connections.all(initialized_only=True):
            database.name_actors_on(connection=connection)
        if apps.is_installed("django.contrib.auth"):
            recording.record_logins()
        if apps.is_installed("django.contrib.admin"):
            reading.extend_admin_history()
