"""The TALLYSTICK setting, and the log that it names."""

from typing import TYPE_CHECKING, Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

if TYPE_CHECKING:
    from tallystick.client import Client
    from tallystick.log.api import Log

DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(["DATA", "DATABASE_URL", "URL", "ID", "SECRET", "KEY", "VIEWER_URL", "ACTOR", "GROUP"]),
    "LOG": "default",
    "PROXIES": (),
    "OBEY_FORGET": False,
    "RELAY_THREAD": False,
}


def option(name: str) -> Any:
    return getattr(settings, "TALLYSTICK", {}).get(name, DEFAULTS[name])


def destination_fault() -> str | None:
    """Return what is wrong with the way in which the setting names the log, if anything."""
    if bool(option("DATA")) == bool(option("URL")):
        return "TALLYSTICK needs either DATA, a log's folder, or URL, a server's address"
    if option("URL") and not (option("ID") and option("SECRET")):
        return "TALLYSTICK has a URL, and so needs a credential's ID and SECRET"
    return None


def open_log(*, create: bool = True) -> "Log | Client":
    if fault := destination_fault():
        raise ImproperlyConfigured(fault)
    if option("URL"):
        from tallystick.client import Client

        credential = {"id": option("ID"), "secret": option("SECRET")}
        return Client(option("URL"), **credential, log=option("LOG"), key=option("KEY") or None, retries=1)
    from tallystick.log.api import Log

    return Log(option("DATA"), database=option("DATABASE_URL"), name=option("LOG"), create=create)
