"""Public hashing and signing schemes. They know nothing of the log."""
