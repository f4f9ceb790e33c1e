"""An audit log that proves nothing was changed, and can still forget a person."""
