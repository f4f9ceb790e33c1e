"""The Python client for a Tallystick server, and a logging handler on top of it."""

from tallystick.client.answers import Credential
from tallystick.client.clients import AsyncClient, Client
from tallystick.client.errors import AccessDenied, PartlyRecorded, RequestFailed
from tallystick.client.handler import AuditHandler

__all__ = ["AccessDenied", "AsyncClient", "AuditHandler", "Client", "Credential", "PartlyRecorded", "RequestFailed"]
