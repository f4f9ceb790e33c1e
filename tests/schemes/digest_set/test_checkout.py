import hashlib
import os
import shutil

import pytest

from tallystick.schemes.digest_set import (
    DigestMismatch,
    DigestSetError,
    NothingCompared,
    digest_path,
    verify_path,
)
from tallystick.schemes.digest_set._parallel import CHUNK


def refusal(folder, expected, **options):
    with pytest.raises(DigestMismatch) as caught:
        verify_path(folder, expected, **options)
    assert not isinstance(caught.value, NothingCompared)
    return str(caught.value)


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_a_correct_checkout_matches_its_commit(tree, make_tree, git, commit, named, object_format, tmp_path):
    make_tree({"é/x\ny": b"\r\n", b"\xff": b"", "run": b""})
    (tree / "run").chmod(0o755)
    (tree / "link").symlink_to("a")
    (tree / "empty").mkdir()
    head = commit()
    git("gc")
    match = verify_path(tree, head, strict=True)
    assert match.agreed == ("gitCommit",)
    assert ["SHA-1" in note for note in match.notes] == [True] * (object_format == "sha1")
    git("worktree", "add", "--detach", tmp_path / "linked")
    assert digest_path(tmp_path / "linked", named("gitCommit")) == head


def test_each_change_is_named_even_if_git_is_told_to_overlook_it(tree, make_tree, git, commit):
    make_tree({"gone/x": b"", "kind": b"", "run": b""})
    (tree / "link").symlink_to("a0")
    head = commit()
    git("update-index", "--assume-unchanged", "a0")
    make_tree({"a0": b"4", "a/new": b"", ".git/info/exclude": b"new", "cache/.gitignore": b"*", "cache/x": b""})
    shutil.rmtree(tree / "gone")
    (tree / "run").chmod(0o755)
    for name in ("link", "kind"):
        (tree / name).unlink()
        (tree / name).symlink_to("a.txt")
    os.mkfifo(tree / "pipe")
    assert refusal(tree, head) == (
        f"the checkout differs from its commit {head['gitCommit']}: modified: 'a0', 'kind', 'link'; missing: 'gone'; "
        "not in the commit: 'a/new', 'cache/.gitignore', 'cache/x' and 1 more; with another executable bit: 'run'"
    )
    with pytest.raises(DigestSetError, match="modified: 'a0'"):
        digest_path(tree, "gitCommit")


def test_another_commit_does_not_match(tree, commit):
    first, second = commit(), commit()
    assert refusal(tree, first) == f"gitCommit is {second['gitCommit']}, not {first['gitCommit']}"


def test_ignored_files_are_reported_and_fail_a_strict_check(tree, make_tree, commit):
    make_tree({".gitignore": b"build/\n*.o\n", "a/.gitignore": b"out/*\n!out/kept\n"})
    head = commit()
    make_tree({"build/deep/x": b"", ":(top)x.o": b"", "a/out/x": b""})
    assert "ignores them: ':(top)x.o', 'a/out/x', 'build/deep/x'" in verify_path(tree, head).notes[0]
    assert "ignores them" in refusal(tree, head, strict=True)
    make_tree({"a/out/kept": b""})
    assert refusal(tree, head).endswith("not in the commit: 'a/out/kept'")


def test_what_git_converts_is_allowed(tree, make_tree, git, commit, tmp_path):
    long = b"x" * (CHUNK - 1) + b"\n"
    make_tree({".gitattributes": b"*.bat eol=crlf\n*.sh eol=lf\n", "a.bat": long, "a.sh": b"x\n", "text": b"x\n"})
    make_tree({"binary": b"\0\n"})
    (tree / "link").symlink_to("a0")
    head, clone = commit(), tmp_path / "clone"
    git("clone", "-c", "core.autocrlf=yes", "-c", "core.symlinks=false", tree, clone)
    git("config", "core.fileMode", "false", folder=clone)
    (clone / "a0").chmod(0o755)
    assert verify_path(clone, head).notes[0].endswith("'.gitattributes', 'a.bat', 'a0' and 2 more.")
    assert "conversion" in refusal(clone, head, strict=True)
    make_tree({"a.sh": b"x\r\n", "text": b"y\r\n", "binary": b"\0\r\n"}, "clone")
    assert refusal(clone, head).endswith("modified: 'a.sh', 'binary', 'text'")
    make_tree({"text": b"x\r\n"})
    assert refusal(tree, head).endswith("modified: 'text'")


def test_a_file_in_lfs_is_compared_with_its_pointer(tree, make_tree, commit):
    pointer = f"version https://git-lfs.github.com/spec/v1\noid sha256:{hashlib.sha256(b'big').hexdigest()}\nsize 3\n"
    make_tree({".gitattributes": b"big filter=lfs -text\n", "big": pointer.encode()})
    head = commit()
    make_tree({"big": b"big"})
    assert "'big'" in verify_path(tree, head).notes[0]
    make_tree({"big": b"bag"})
    assert refusal(tree, head).endswith("modified: 'big'")


def test_a_file_that_only_a_filter_could_explain_cannot_be_checked(tree, make_tree, commit):
    make_tree({".gitattributes": b"a0 filter=secret\n"})
    head = commit()
    make_tree({"a0": b"4"})
    with pytest.raises(DigestSetError, match="'a0' is not as committed, which a filter"):
        verify_path(tree, head)


def test_submodules_are_checked_too(git, commit, clone):
    head = {"gitCommit": git("rev-parse", "HEAD").decode().strip()}
    assert "submodule not initialised: 'a/lib'" in verify_path(clone, head).notes[0]
    (clone / "a/lib/code").touch()
    assert refusal(clone, head).endswith("modified: 'a/lib'")
    (clone / "a/lib/code").unlink()
    git("submodule", "update", "--init", folder=clone)
    assert verify_path(clone, head, strict=True).agreed == ("gitCommit",)
    (clone / "a/lib/code").write_text("5")
    assert refusal(clone, head).endswith("modified: 'a/lib/code'")
    commit(clone / "a/lib")
    assert refusal(clone, head).endswith("submodule at another commit: 'a/lib'")


def test_sha1_counts_only_by_default_and_as_a_last_resort(tree, commit):
    head = commit()
    with pytest.raises(NothingCompared, match="not accepted: gitCommit in SHA-1"):
        verify_path(tree, head, accept=["gitCommit:sha256", "dirHash"])
    assert refusal(tree, head | {"dirHash": "0" * 64}).startswith("dirHash is ")


def test_where_a_commit_does_not_apply(tree, commit):
    head = commit()
    for folder, expected in [(tree / "a", head), (tree, {"gitCommit": "0" * 64})]:
        with pytest.raises(NothingCompared, match=r"^nothing was compared.* the top of a checkout"):
            verify_path(folder, expected)
    with pytest.raises(DigestSetError, match="top folder of a checkout"):
        digest_path(tree / "a", "gitCommit")
    with pytest.raises(DigestSetError, match="its ids have 40 digits"):
        digest_path(tree, "gitCommit:sha256")


def commit_of(git, tree_content):
    tree = git("hash-object", "-w", "-t", "tree", "--literally", "--stdin", given=tree_content).decode().strip()
    commit = git("commit-tree", "-m", "Made", tree).decode().strip()
    git("update-ref", "HEAD", commit)
    return {"gitCommit": commit}


@pytest.mark.parametrize("names", [[b".."], [b".GIT"], [b"a/b"], [b"a0", b"a0"]])
def test_a_tree_that_git_would_not_check_out_is_refused(tree, git, names):
    head = commit_of(git, b"".join(b"100644 %s\0%s" % (name, b"1" * 20) for name in names))
    with pytest.raises(DigestSetError, match="is malformed at byte"):
        verify_path(tree, head)


def test_a_mode_from_early_git_is_read_as_git_reads_it(tree, git):
    shutil.rmtree(tree / "a")
    (tree / "a.txt").unlink()
    head = commit_of(git, b"100664 a0\0" + bytes.fromhex(git("hash-object", "-w", "a0").decode()))
    assert verify_path(tree, head, strict=True).agreed == ("gitCommit",)
