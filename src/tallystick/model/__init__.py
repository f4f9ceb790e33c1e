"""Events, times and results."""
