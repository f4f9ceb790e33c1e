"""Credentials, holds, keys and witnesses."""
