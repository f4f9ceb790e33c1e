"""Tallystick beside its peers, in one run on one machine. `make bench` runs every module here."""
