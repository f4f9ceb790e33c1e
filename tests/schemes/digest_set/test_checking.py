import sys

import pytest

from tallystick.schemes.digest_set import (
    AlgorithmUnavailable,
    DigestMismatch,
    DigestSetError,
    NothingCompared,
    digest_path,
    verify_match,
    verify_path,
)

A = "a" * 64


def statement(*sets):
    return {"subject": [{"name": f"s{number}", "digest": digests} for number, digests in enumerate(sets)]}


@pytest.mark.parametrize("other", ["dirHash", "gitTree", "gitCommit"])
def test_the_only_applicable_algorithm_has_no_provider(tree, monkeypatch, other):
    monkeypatch.setitem(sys.modules, "gostcrypto.gosthash", None)
    accept = ["gost", "sha256", other]
    for expected in ({"gost": A, other: A}, statement({"sha256": A}, {"gost": A})):
        with pytest.raises(AlgorithmUnavailable, match="gost needs an extra"):
            verify_path(tree / "a0", expected, accept=accept)


def test_a_provider_is_not_missed_where_it_would_not_apply(tree, monkeypatch):
    monkeypatch.setitem(sys.modules, "gostcrypto.gosthash", None)
    expected = digest_path(tree) | {"gost": A}
    assert verify_path(tree, expected, accept=["gost", "dirHash"], strict=True).agreed == ("dirHash",)


def test_having_nothing_to_compare_is_told_from_a_difference(tree):
    for check in (
        lambda: verify_match({"sha256": A}, {"sha512": A}),
        lambda: verify_path(tree, statement({"sha256": A}, {"md5": A})),
        lambda: verify_path(tree / "a0", {"gitCommit": A}),
    ):
        with pytest.raises(NothingCompared, match=r"^nothing was compared"):
            check()


def test_a_subject_that_cannot_be_computed_matters_only_if_none_matches(tree):
    (tree / "link").symlink_to("a0")
    sets = [{"dirHash": A}, {"gitTree": A[:40]}, digest_path(tree, "gitTree:sha256")]
    assert verify_path(tree, statement(*sets), accept=["dirHash", "gitTree"]).subject == "s2"
    with pytest.raises(DigestSetError, match="symbolic link"):
        verify_path(tree, statement(*sets[:2]), accept=["dirHash", "gitTree"])


def test_a_subject_without_conflicts_is_preferred(tree):
    digests = digest_path(tree / "a0")
    assert verify_path(tree / "a0", statement(digests | {"sha3_256": A}, digests)).subject == "s1"


def test_the_subject_with_the_files_name_is_the_one_reported(tree):
    (tree / "s1").write_text("1")
    with pytest.raises(DigestMismatch, match=r"^none of 2 subjects matches; 's1': "):
        verify_path(tree / "s1", statement({"sha256": A}, {"sha256": A}))
