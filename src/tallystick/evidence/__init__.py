"""Format 1: entries, the tree, checkpoints and their verification. No storage, no network."""
