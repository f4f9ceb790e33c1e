import os

import pytest


@pytest.fixture
def make_tree(tmp_path):
    """Write a folder from a mapping of path to content."""

    def make_tree(files, name="tree"):
        root = tmp_path / name
        root.mkdir(exist_ok=True)
        for path, content in files.items():
            file = root / os.fsdecode(path)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)
        return root

    return make_tree


@pytest.fixture
def tree(make_tree):
    """The names sort differently as whole paths, folder by folder, and in git's order."""
    return make_tree({"a/b": b"1", "a.txt": b"2", "a0": b"3"})
