import io

import pytest

from tallystick.schemes.digest_set import (
    DigestSetError,
    TreeOptions,
    accepted,
    digest_bytes,
    digest_path,
    digest_stream,
    verify_path,
    verify_stream,
)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: digest_path(None), "None is not a path"),
        (lambda: digest_path("\ud800"), "is not a path"),
        (lambda: digest_stream(b"data"), "open binary file, not bytes"),
        (lambda: digest_stream("a.txt", ["gitBlob"]), "open binary file, not str"),
        (lambda: accepted({}, accept=None), "names, not None"),
        (lambda: digest_path(".", [["sha256"]]), "list of algorithms"),
        (lambda: TreeOptions(submodules=["lib"]), "must map paths to commit ids"),
        (lambda: digest_path(".", tree={"links": "skip"}), "^tree must be a TreeOptions, not dict"),
        (lambda: digest_bytes(b"", tree="m@v1"), "tree must be a TreeOptions, not str"),
        (lambda: verify_path(".", {"dirHash": "0" * 64}, tree=True), "tree must be a TreeOptions"),
        (lambda: verify_stream(io.BytesIO(), {"sha256": "0" * 64}, tree=True), "tree must be a TreeOptions"),
    ],
)
def test_a_mistaken_argument_raises_our_error(call, reason):
    with pytest.raises(DigestSetError, match=reason):
        call()


def test_a_closed_stream_is_refused():
    with io.BytesIO() as stream:
        pass
    with pytest.raises(DigestSetError, match="is closed"):
        digest_stream(stream)


def test_no_tree_options_are_the_default_ones(tmp_path):
    (tmp_path / "a").write_text("1")
    assert digest_path(tmp_path, tree=None) == digest_path(tmp_path, tree=TreeOptions())


def test_a_view_with_gaps_is_the_bytes_that_it_shows():
    assert digest_bytes(memoryview(b"a-b-c")[::2]) == digest_bytes(b"abc")
