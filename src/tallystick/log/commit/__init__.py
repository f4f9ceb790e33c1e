"""Adding entries."""
