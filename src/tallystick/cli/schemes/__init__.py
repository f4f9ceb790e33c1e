"""Commands of the five schemes."""
