import os
import shutil
import subprocess

import pytest

from tallystick.schemes.digest_set import (
    AlgorithmUnavailable,
    DigestMismatch,
    DigestSetError,
    _repository,
    digest_path,
    verify_path,
)


def loose(tree, git, revision):
    name = git("rev-parse", revision).decode().strip()
    return tree / ".git/objects" / name[:2] / name[2:]


def test_nothing_that_a_checkout_names_is_run_and_nothing_is_written(tree, make_tree, git, commit, tmp_path):
    make_tree({".gitattributes": b"a.txt filter=mark\n", ".gitignore": b"*.o\n"})
    head = commit()
    make_tree({"a0": b"4", "a.txt": b"5", "x.o": b""})
    (tree / "empty").mkdir()
    mark, script = tmp_path / "ran", tree / ".git/hooks/post-index-change"
    script.parent.mkdir(exist_ok=True)
    script.write_text(f"#!/bin/sh\ntouch {mark}\nexit 1\n")
    script.chmod(0o755)
    for name in ("core.fsmonitor", "core.pager", "filter.mark.clean", "filter.mark.smudge", "remote.origin.uploadpack"):
        git("config", name, script)
    git("config", "remote.origin.url", tmp_path)
    git("config", "remote.origin.promisor", "true")

    before = digest_path(tree)
    with pytest.raises(DigestMismatch, match="modified: 'a0'"):
        verify_path(tree, head)
    digest_path(tree, "gitTree")
    assert digest_path(tree) == before
    for revision, kind in [("HEAD:a", "tree"), ("HEAD", "commit")]:  # A partial clone would fetch these.
        loose(tree, git, revision).unlink()
        with pytest.raises(DigestSetError, match=f"lacks the {kind}"):
            verify_path(tree, head)
    assert not mark.exists()
    with pytest.raises(subprocess.CalledProcessError):
        git("status")
    assert mark.exists()


def test_a_replaced_object_hides_no_change(tree, git, commit):
    head = commit()
    (tree / "a/b").write_text("4")
    commit()
    original, changed = loose(tree, git, "HEAD~:a"), loose(tree, git, "HEAD:a")
    git("replace", head["gitCommit"], "HEAD")
    git("update-ref", "HEAD", head["gitCommit"])
    assert git("status", "--porcelain") == b""
    with pytest.raises(DigestMismatch, match="modified: 'a/b'"):
        verify_path(tree, head)
    changed.replace(original)
    with pytest.raises(DigestSetError, match=r"damaged: the tree \w+ has another id"):
        verify_path(tree, head)


def test_the_callers_repository_is_not_mistaken_for_the_checkout(tree, commit, monkeypatch, tmp_path):
    head = commit()
    for name in ("GIT_DIR", "GIT_OBJECT_DIRECTORY", "GIT_INDEX_FILE"):
        monkeypatch.setenv(name, str(tmp_path / "elsewhere"))
    monkeypatch.chdir(tree)
    assert verify_path(".", head).agreed == ("gitCommit",)


def test_a_repository_that_cannot_be_read_is_no_mismatch(tree, git, commit, monkeypatch):
    with pytest.raises(DigestSetError, match="no commit yet"):
        verify_path(tree, {"gitCommit": "0" * 40})
    head = commit()
    with monkeypatch.context() as patch:
        patch.setenv("PATH", "")
        with pytest.raises(AlgorithmUnavailable, match="needs git"):
            verify_path(tree, head)
    monkeypatch.setattr(_repository, "_MOST_OBJECT_BYTES", 10)
    with pytest.raises(DigestSetError, match="more than 10 bytes"):
        verify_path(tree, head)
    shutil.rmtree(tree / ".git/refs")
    with pytest.raises(DigestSetError, match=r"git cannot read the repository: .*not a git repository"):
        verify_path(tree, head)


def test_git_is_not_awaited_for_ever(tree, git, monkeypatch):
    (tree / ".git/HEAD").unlink()
    os.mkfifo(tree / ".git/HEAD")
    monkeypatch.setattr(_repository, "_PATIENCE", 0.05)
    with pytest.raises(DigestSetError, match="gave no answer"):
        digest_path(tree, "gitCommit")
