import pytest

from tallystick.schemes.digest_set import DigestSetError, TreeOptions, digest_bytes, digest_path, verify_path


@pytest.fixture(params=["sha1", "sha256"])
def object_format(request):
    return request.param


def id_of(git, revision, **where):
    return git("rev-parse", revision, **where).decode().strip()


def test_known_trees(tree, make_tree):
    empty = make_tree({}, "empty")
    assert digest_path(empty, "gitTree") == {"gitTree": "4b825dc642cb6eb9a060e54bf8d69288fbee4904"}
    assert digest_path(empty, "gitTree:sha256") == {
        "gitTree": "6ef19b41225c5369f1c104d45d8d85efa9b057b53b14b4b9b939dd74decc5321"
    }
    assert digest_path(tree, "gitTree") == {"gitTree": "4d941c48e4478aaa6aaa198dfbd9fbc966381cbb"}
    assert digest_path(tree, "gitTree:sha256") == {
        "gitTree": "9bab290f2174f0c8aa7b74803c7888fd4d474d98feb6213aa052cdd78efe2632"
    }
    (tree / "a0").chmod(0o755)
    assert digest_path(tree, "gitTree") == {"gitTree": "e1694c0374efd70d4f29979d1d236ee118470a0d"}
    (tree / "a0").chmod(0o644)
    (tree / "l").symlink_to("a0")
    assert digest_path(tree, "gitTree") == {"gitTree": "5a85f627f4a49ba36690acc9ddb249950da38de0"}


def test_all_four_kinds_agree_with_git(tree, make_tree, git, named, tmp_path):
    make_tree({"a-": b"", "é/x\ny": b"\r\n", b"\xff": b"", "d/e/f/large": bytes(600_000), "run": b"", "group": b""})
    (tree / "run").chmod(0o744)
    (tree / "group").chmod(0o655)
    (tree / "empty/within").mkdir(parents=True)
    for name, target in [("to-folder", "./a//"), ("dangling", "absent")]:
        (tree / name).symlink_to(target)
    git("add", ".")
    git("commit", "-m", "First")
    git("tag", "-a", "v1", "-m", "Release")

    assert digest_path(tree, named("gitTree")) == {"gitTree": id_of(git, "HEAD^{tree}")}
    assert verify_path(tree, {"gitTree": id_of(git, "HEAD^{tree}")}, accept=["gitTree"]).agreed == ("gitTree",)
    for key, kind, revision in [
        ("gitBlob", "blob", "HEAD:d/e/f/large"),
        ("gitCommit", "commit", "HEAD"),
        ("gitTag", "tag", "v1"),
    ]:
        (tmp_path / "object").write_bytes(git("cat-file", kind, revision))
        assert digest_path(tmp_path / "object", named(key)) == {key: id_of(git, revision)}
        assert verify_path(tmp_path / "object", {key: id_of(git, revision)}, accept=[key]).agreed == (key,)


def test_a_submodule_needs_its_commit(tree, git, named, object_format):
    git("init", f"--object-format={object_format}", folder=tree / "a")
    git("commit", "--allow-empty", "-m", "Inner", folder=tree / "a")
    git("add", ".")
    with pytest.raises(DigestSetError, match="'a' is a nested repository"):
        digest_path(tree, named("gitTree"))
    options = TreeOptions(submodules={"a": id_of(git, "HEAD", folder=tree / "a")})
    assert digest_path(tree, named("gitTree"), tree=options) == {"gitTree": git("write-tree").decode().strip()}


@pytest.mark.parametrize(
    ("submodules", "reason"),
    [({"a": "0" * 64}, "40 hex digits"), ({"a0": "0" * 40}, "not a folder"), ({"b": "0" * 40}, "not a folder")],
)
def test_wrong_submodules(tree, submodules, reason):
    with pytest.raises(DigestSetError, match=reason):
        digest_path(tree, "gitTree", tree=TreeOptions(submodules=submodules))


@pytest.mark.parametrize("algorithm", ["gitCommit:sha256", "gitTag"])
def test_a_file_that_is_no_such_object_is_refused(algorithm):
    with pytest.raises(DigestSetError, match="git cat-file"):
        digest_bytes(b"tree " + b"0" * 40 + b"\n", algorithm)
