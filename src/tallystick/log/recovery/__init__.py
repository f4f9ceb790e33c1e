"""Backups, restores and migrations."""
