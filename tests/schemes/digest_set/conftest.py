import os
import shutil
import subprocess

import pytest

from tests.helpers.support import require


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


@pytest.fixture
def object_format():
    return "sha1"


@pytest.fixture
def named(object_format):
    return lambda key: key + (":sha256" if object_format == "sha256" else "")


@pytest.fixture
def git(tree, object_format):
    require(shutil.which("git"), "git")
    environment = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}

    def git(*arguments, folder=tree, given=None):
        command = [
            "git",
            "-c",
            "user.name=Ida",
            "-c",
            "user.email=ida@example.com",
            "-c",
            "protocol.file.allow=always",
            *arguments,
        ]
        return subprocess.run(command, cwd=folder, env=environment, input=given, check=True, capture_output=True).stdout

    git("init", f"--object-format={object_format}")
    return git


@pytest.fixture
def commit(git, tree):
    """Commit all that a folder holds, and return the commit's DigestSet."""

    def commit(folder=tree):
        git("add", "--all", folder=folder)
        git("commit", "--allow-empty", "-m", "Change", folder=folder)
        return {"gitCommit": git("rev-parse", "HEAD", folder=folder).decode().strip()}

    return commit


@pytest.fixture
def clone(git, commit, tree, make_tree, object_format, tmp_path):
    """A clone of `tree`, with a submodule at `a/lib` that is not initialised."""
    library = make_tree({"code": b"4"}, "library")
    git("init", f"--object-format={object_format}", folder=library)
    commit(library)
    git("submodule", "add", library, "a/lib")
    commit()
    git("clone", tree, tmp_path / "clone")
    return tmp_path / "clone"
