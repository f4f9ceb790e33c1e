"""Tallystick in an application's framework: `django`, `sqlalchemy` and `asgi`. Each is thin over `capture`."""

__all__: list[str] = []
