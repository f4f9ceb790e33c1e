"""Commands that use a log."""
