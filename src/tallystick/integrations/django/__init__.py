"""Tallystick for Django: changes and events are recorded in the application's own transaction. See docs/django.md."""

from tallystick.integrations.django.middleware import AuditMiddleware
from tallystick.integrations.django.reading import viewer_link
from tallystick.integrations.django.recording import acting_as, forget, record
from tallystick.integrations.django.registry import track

__all__ = ["AuditMiddleware", "acting_as", "forget", "record", "track", "viewer_link"]
