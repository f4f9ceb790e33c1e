import pytest

from tallystick.schemes.digest_set import DigestSetError, TreeOptions, accepted, digest_path, digest_stream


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
    ],
)
def test_a_mistaken_argument_raises_our_error(call, reason):
    with pytest.raises(DigestSetError, match=reason):
        call()
