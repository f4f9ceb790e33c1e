import shutil

import pytest

from tallystick.schemes.digest_set import DigestSetError, TreeOptions, digest_path


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_an_uninitialised_submodule_is_taken_from_the_checkout(git, clone, named):
    def by_git(revision):
        return {"gitTree": git("rev-parse", revision, folder=clone).decode().strip()}

    (clone / "empty").mkdir()
    assert digest_path(clone, named("gitTree")) == by_git("HEAD^{tree}")
    assert digest_path(clone / "a", named("gitTree")) == by_git("HEAD:a")
    git("rm", ".gitmodules", folder=clone)
    git("update-index", "--split-index", folder=clone)
    assert digest_path(clone, named("gitTree")) == {"gitTree": git("write-tree", folder=clone).decode().strip()}


def test_a_submodule_whose_commit_is_unknown_is_refused(git, clone, monkeypatch):
    tree, library = git("rev-parse", "HEAD^{tree}", "HEAD:a/lib").decode().split()
    with pytest.raises(DigestSetError, match=r"'a/lib' is a submodule, .* of 64 digits"):
        digest_path(clone, "gitTree:sha256")
    with monkeypatch.context() as patch:
        patch.setenv("PATH", "")
        with pytest.raises(DigestSetError, match="'a/lib' is a submodule"):
            digest_path(clone, "gitTree")
    (clone / "a/lib/copied").touch()
    with pytest.raises(DigestSetError, match="holds files but no repository"):
        digest_path(clone, "gitTree")
    (clone / "a/lib/copied").unlink()
    shutil.rmtree(clone / ".git")
    with pytest.raises(DigestSetError, match="'a/lib' is a submodule"):
        digest_path(clone, "gitTree")
    assert digest_path(clone, "gitTree", tree=TreeOptions(submodules={"a/lib": library})) == {"gitTree": tree}


def test_a_tree_without_submodules_needs_no_git(git, commit, tree, monkeypatch):
    commit()
    expected = git("rev-parse", "HEAD^{tree}").decode().strip()
    (tree / "empty").mkdir()
    monkeypatch.setenv("PATH", "")
    assert digest_path(tree, "gitTree") == {"gitTree": expected}
