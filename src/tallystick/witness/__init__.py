"""A C2SP witness, which a customer or auditor runs apart from any log."""
