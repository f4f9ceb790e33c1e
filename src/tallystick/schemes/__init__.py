"""Public hashing and signing schemes. They know nothing of the log.

Each module whose name has no leading underscore is public, as far as its `__all__` goes.
"""
