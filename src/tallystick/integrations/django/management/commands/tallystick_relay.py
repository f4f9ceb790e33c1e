"""`manage.py tallystick_relay`."""

from functools import partial
from typing import Any

from django.core.checks import Tags
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db import DEFAULT_DB_ALIAS, connections

from tallystick.capture import running
from tallystick.errors import TallystickError
from tallystick.integrations.django.conf import open_log, option
from tallystick.integrations.django.database import connected


class Command(BaseCommand):
    help = "Move the outbox's rows into the audit log, each exactly once."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--once", action="store_true", help="Deliver what is there, and exit.")
        parser.add_argument("--status", action="store_true", help="Only say what is waiting, and for how long.")
        parser.add_argument("--retry", action="store_true", help="First put back in line the rows that were set aside.")
        parser.add_argument("--metrics-file", help="Keep the lag in this file, for Prometheus's textfile collector.")
        parser.add_argument(
            "--database",
            default=DEFAULT_DB_ALIAS,
            choices=tuple(connections),
            help="The database whose outbox to deliver.",
        )

    def handle(self, *_: Any, **given: Any) -> None:
        order = running.Order(
            once=given["once"],
            only_status=given["status"],
            obey_forget=option("OBEY_FORGET"),
            retry=given["retry"],
            metrics_file=given["metrics_file"],
        )
        try:
            with connected(given["database"]):
                self.check(tags=[Tags.database], databases=[given["database"]])
            outcome = running.run(partial(connected, given["database"]), open_log, order)
        except TallystickError as error:
            raise CommandError(str(error), returncode=2) from None
        if outcome:
            self.stdout.write(running.describe(*outcome))
            if troubles := outcome[1].troubles:
                raise CommandError("; ".join(troubles), returncode=2)
