"""Proofs, exports and the check of the live log."""
