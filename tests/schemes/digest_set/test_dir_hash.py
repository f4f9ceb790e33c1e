import hashlib
import os
import random
import subprocess

import pytest

from tallystick.schemes.digest_set import DigestSetError, TreeOptions, digest_path, from_h1, to_h1
from tallystick.schemes.digest_set._dir_hash import dir_hash
from tallystick.schemes.digest_set._parallel import CHUNK

PIPELINE = "find . -type f | cut -c3- | LC_ALL=C sort | xargs -r sha256sum | sha256sum | cut -f1 -d' '"
OF_TREE = "b16675559e4c480f07ddf903d45e6f311bf1e47174c53181f6d3bec33c29dde0"
EXAMPLE = "2a1bb6127fb481c60f67692e22285fb306f3c6ffe62075e0ccf674d7c3adcb8f"
EXAMPLE_H1 = "h1:Khu2En+0gcYPZ2kuIihfswbzxv/mIHXgzPZ018Oty48="


def of(path, **options):
    return digest_path(path, tree=TreeOptions(**options))["dirHash"]


def by_pipeline(folder):
    return subprocess.check_output(PIPELINE, shell=True, cwd=folder, text=True).strip()


def test_values_from_go(tree):
    assert digest_path(tree) == digest_path(f"{tree}/", "dirHash1") == {"dirHash": OF_TREE}
    for prefix in ("m@v1", "m@v1/"):
        assert of(tree, prefix=prefix) == "21c2e75db021ca309ded0320c2aae34948710fc72f7a9aca98d659df334e5b63"


def test_the_example_of_the_specification():
    files = {
        b"main.go": bytes.fromhex("ddc4da627d9a9f45fb29641a1b185d6f53287ecfd921aacbf4fe54b7a86fe8d1"),
        b"go.mod": bytes.fromhex("28e7c942a036902d981759d0bf5704d2bfc7cb500caf68b84711b234af01c6a5"),
        b"README.md": bytes.fromhex("3a137eef6458bfb76bb2c63fc29ffc7166604d2d2e09ed9d8250a534122a8364"),
    }
    assert dir_hash(files, "github.com/marklodato/go-hello-world@v0.0.1") == EXAMPLE
    assert (to_h1(EXAMPLE), from_h1(EXAMPLE_H1)) == (EXAMPLE_H1, EXAMPLE)


@pytest.mark.parametrize("text", [EXAMPLE, EXAMPLE_H1[:-1], EXAMPLE_H1 + "\n", EXAMPLE_H1.replace("8=", "9="), None])
def test_malformed_h1(text):
    with pytest.raises(DigestSetError, match="expected h1:"):
        from_h1(text)


@pytest.mark.parametrize("value", [EXAMPLE_H1, EXAMPLE[2:], None])
def test_only_a_dir_hash_becomes_h1(value):
    with pytest.raises(DigestSetError, match="64 hex digits"):
        to_h1(value)


@pytest.mark.parametrize("jobs", [1, 2, 5])
def test_agrees_with_the_pipeline(make_tree, jobs):
    sizes = [0, 1, CHUNK // 2, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK, *range(50)]
    files = {f"d{n % 3}/e{n % 2}/f{n}": random.Random(n).randbytes(size) for n, size in enumerate(sizes)}
    folder = make_tree(files | {".git/HEAD": b"x", "Z": b"", "é": b"", "\U0001f600": b"", b"\xf0": b"", "～": b""})
    (folder / "empty").mkdir()
    assert of(folder, jobs=jobs) == by_pipeline(folder)


def test_an_empty_folder(make_tree):
    assert of(make_tree({})) == hashlib.sha256().hexdigest()


@pytest.mark.parametrize("name", ["a b", "a'b", "a\\b", "a\rb", "-a"])
def test_names_that_break_the_pipeline_are_used_as_they_are(make_tree, name):
    line = f"{hashlib.sha256(b'x').hexdigest()}  {name}\n"
    assert of(make_tree({name: b"x"})) == hashlib.sha256(line.encode()).hexdigest()


def test_a_line_break_in_a_name_is_refused(make_tree):
    with pytest.raises(DigestSetError, match=r"'a\\nb' has a line break"):
        of(make_tree({"a\nb": b""}))


def test_a_link_to_a_file(tree, make_tree):
    (tree / "l").symlink_to("a0")
    with pytest.raises(DigestSetError, match="tree: 'l' is a symbolic link"):
        of(tree)
    assert of(tree, links="skip") == by_pipeline(tree) == OF_TREE
    assert of(tree, links="follow") == of(make_tree({"a/b": b"1", "a.txt": b"2", "a0": b"3", "l": b"3"}, "copy"))


@pytest.mark.parametrize("target", ["a", "absent", "l"])
def test_other_links_can_only_be_skipped(tree, target):
    (tree / "l").symlink_to(target)
    assert of(tree, links="skip") == OF_TREE
    with pytest.raises(DigestSetError, match=r"does not lead to a file|levels of symbolic links"):
        of(tree, links="follow")


@pytest.mark.parametrize("algorithm", ["dirHash", "gitTree"])
def test_a_pipe_is_refused(tree, algorithm):
    os.mkfifo(tree / "a/pipe")
    with pytest.raises(DigestSetError, match="'a/pipe' is a pipe"):
        digest_path(tree, algorithm)


def test_a_pipe_that_replaces_a_listed_file_is_refused(tree, monkeypatch):
    real = os.open

    def swap_and_open(path, flags):
        (tree / "a0").unlink()
        os.mkfifo(tree / "a0")
        return real(path, flags)

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", swap_and_open)
        with pytest.raises(DigestSetError, match="'a0' is a pipe"):
            of(tree)


@pytest.mark.parametrize(("before", "after"), [(5, 4), (5, 6), (0, 1), (CHUNK, CHUNK + 1), (CHUNK + 1, CHUNK)])
def test_a_file_that_changes_size_is_refused(make_tree, monkeypatch, before, after):
    folder, real = make_tree({"f": bytes(before)}), os.read
    with monkeypatch.context() as patch:
        patch.setattr(os, "read", lambda *arguments: os.truncate(folder / "f", after) or real(*arguments))
        with pytest.raises(DigestSetError, match="'f' changed size"):
            of(folder, jobs=2)


@pytest.mark.parametrize(
    "options",
    [
        *({"prefix": prefix} for prefix in ["/m", "m//n", "..", "./m", "m\n", "\udc80", None]),
        {"links": "yes"},
        {"jobs": 0},
        {"submodules": {"../x": "0" * 40}},
    ],
)
def test_bad_options(options):
    with pytest.raises(DigestSetError, match=r"must be|not a plain relative path"):
        TreeOptions(**options)


def test_bad_paths(tree):
    for path, reason in [("", "not a path"), ("a\0", "not a path"), (tree / "absent", "absent: No such file")]:
        with pytest.raises(DigestSetError, match=reason):
            digest_path(path)
    with pytest.raises(DigestSetError, match="sha256 needs a file"):
        digest_path(tree, "sha256")
