import shutil
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallystick.schemes.digest_set import (
    ALGORITHMS,
    DigestMismatch,
    DigestSetError,
    Match,
    accepted,
    digest_path,
    validate,
    verify_match,
    verify_path,
)

A, B = "a" * 64, "b" * 64


def test_the_examples_of_the_specification():
    assert verify_match({"sha256": "abcd", "sha512": "1234"}, {"sha256": "abcd"}) == Match(("sha256",), ())
    with pytest.raises(DigestMismatch, match="sha256 is abcd, not fedb"):
        verify_match({"sha256": "abcd"}, {"sha256": "fedb", "sha512": "abcd"})
    assert validate({"somecoolhash": "abcd"}) == {"somecoolhash": "abcd"}


def test_validation_normalises_a_copy():
    digests = {"sha256": A.upper(), "dirHash1": B, "arn": "Image/AB", "shake128": "ab" * 16, "gitTag": A[:40]}
    before = dict(digests)
    assert validate(digests) == {"sha256": A, "dirHash": B, "arn": "Image/AB", "shake128": "ab" * 16, "gitTag": A[:40]}
    assert digests == before
    assert validate({"dirHash": A, "dirHash1": A.upper()}) == {"dirHash": A}


@pytest.mark.parametrize(
    ("digests", "reason"),
    [
        ([], "not list"),
        ({}, "at least one"),
        ({"": A}, "name"),
        ({1: A}, "name"),
        ({"arn": 1}, "'arn' must be text"),
        ({"arn": ""}, "'arn' is empty"),
        ({"sha256": "abcd"}, "64 digits, not 4"),
        ({"sha256": A + "\n"}, "hexadecimal"),
        ({"gitTree": A[:41]}, "40 or 64 digits"),
        ({"blake2b": "abc"}, "odd number"),
        ({"dirHash": "h1:abcd"}, "not Go's h1: form"),
        ({"dirHash": A, "dirHash1": B}, "alias"),
    ],
)
def test_malformed_sets(digests, reason):
    with pytest.raises(DigestSetError, match=reason):
        validate(digests)


def test_one_equal_value_is_enough_unless_strict():
    found, expected = {"sha256": A, "sm3": A, "md5": A}, {"sha256": A.upper(), "sm3": B, "md5": B}
    assert verify_match(found, expected) == Match(agreed=("sha256",), conflicts=("sm3",))
    with pytest.raises(DigestMismatch, match=f"^sm3 is {A}, not {B}$"):
        verify_match(found, expected, strict=True)


@pytest.mark.parametrize(
    ("key", "value"),
    [("md5", A[:32]), ("sha1", A[:40]), ("ripemd160", A[:40]), ("gost", A), ("gitCommit", A[:40]), ("arn", "x")],
)
def test_weak_and_custom_algorithms_count_only_when_named(key, value):
    with pytest.raises(DigestMismatch, match="no accepted algorithm"):
        verify_match({key: value}, {key: value})
    assert verify_match({key: value}, {key: value}, accept=iter([key])).agreed == (key,)


@pytest.mark.parametrize("digests", [{}, {"sha256": ""}, {"shake128": "ab"}, {"blake2b": A}])
def test_empty_and_shortened_values_never_match(digests):
    with pytest.raises(DigestMismatch, match="no accepted algorithm"):
        verify_match(digests, digests)


def test_custom_values_keep_their_case():
    with pytest.raises(DigestMismatch, match="arn is ab, not AB"):
        verify_match({"arn": "ab"}, {"arn": "AB"}, accept="arn")


def test_git_ids_of_different_hashes_do_not_conflict():
    found, expected = {"sha256": A, "gitBlob": A}, {"sha256": A, "gitBlob": B[:40]}
    assert verify_match(found, expected, accept=["sha256", "gitBlob"], strict=True) == Match(("sha256",), ())


def test_accepted_entries():
    digests = {"dirHash1": A.upper(), "gitTree": B, "gitBlob": A[:40], "md5": "junk", "arn": "x"}
    assert accepted(digests) == {"dirHash": A, "gitTree": B}


def test_a_path_is_checked_by_the_entries_that_apply_to_it(tree):
    archive = shutil.make_archive(tree, "zip", tree)
    expected = digest_path(archive) | digest_path(tree, ["dirHash", "gitTree:sha256"]) | {"gitCommit": A, "md5": "junk"}
    assert verify_path(tree, expected, strict=True).agreed == ("dirHash", "gitTree")
    assert verify_path(archive, expected, strict=True).agreed == ("sha256", "dirHash")
    with pytest.raises(DigestMismatch, match=r"^sha256 is 4e07"):
        verify_path(tree / "a0", expected)
    (tree / "a0").write_bytes(b"4")
    with pytest.raises(DigestMismatch, match=r"dirHash is .*; gitTree is"):
        verify_path(tree, expected)


def test_a_path_with_nothing_to_compare_does_not_match(tree):
    with pytest.raises(DigestMismatch, match="for a folder: the set has sha256"):
        verify_path(tree, {"sha256": A})
    with pytest.raises(DigestMismatch, match="for this file: the set has dirHash, arn"):
        verify_path(tree / "a0", {"dirHash": A, "arn": "x"}, accept=["dirHash", "arn"])


@pytest.mark.parametrize("expected", [{}, {"sha256": A[:-1]}])
def test_a_malformed_expectation_is_not_reported_as_tampering(tree, expected):
    with pytest.raises(DigestSetError):
        verify_path(tree / "a0", expected)


SETS = st.dictionaries(
    st.sampled_from(["sha256", "md5", "dirHash", "gitTree", "shake128", "arn"]),
    st.sampled_from([A, A.upper(), B, A[:40], ""]),
)


@given(SETS, SETS)
def test_sets_match_exactly_when_they_share_an_accepted_entry(found, expected):
    agreed = ()
    with suppress(DigestMismatch):
        agreed = verify_match(found, expected).agreed
    assert set(agreed) == {key for key, _ in accepted(found).items() & accepted(expected).items()}


@given(st.dictionaries(st.sampled_from(ALGORITHMS) | st.text() | st.none(), st.text() | st.just(A) | st.integers()))
def test_validation_raises_only_our_error(digests):
    with suppress(DigestSetError):
        assert validate(validate(digests)) == validate(digests)
