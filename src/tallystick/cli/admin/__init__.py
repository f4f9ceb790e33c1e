"""Commands that operate a log or a witness."""
