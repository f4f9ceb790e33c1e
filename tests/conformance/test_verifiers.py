"""The conformance cases, through the verifiers that need no browser. tests/web/test_evidence.py runs the third."""

import re
from dataclasses import replace

import pytest

from tallystick import reference_verifier
from tallystick.evidence.verify import verify_evidence
from tests.conformance import cases
from tests.conformance.certificates import certificates


@pytest.mark.parametrize("family", [*cases.FAMILIES, certificates], ids=lambda family: family.__name__)
def test_the_verifier_gives_the_stated_verdict_with_and_without_its_fast_path(family):
    for file in family():
        plain = file.in_python(verify_evidence)
        assert file.in_python() == plain, file
        assert plain[:2] == (file.expected or plain[:2]), file


@pytest.mark.parametrize("family", cases.FAMILIES, ids=lambda family: family.__name__)
def test_the_reference_verifier_agrees(family, tmp_path):
    """It takes no earlier checkpoint and no witness, so a case that has either is run without them."""
    differences = []
    for file in family():
        if file.since is not None or file.witnesses:
            file = replace(file, since=None, witnesses=(), expected=None)
        (tmp_path / "file").write_bytes(file.data)
        status, message = reference_verifier.main([str(tmp_path / "file"), file.key])
        index = re.match(r"FAILED: entry (\d+): ", message)
        verdict = ["verified", "failed", "unchecked"][status], index and int(index[1])
        if verdict != (expected := file.expected or file.in_python()[:2]):
            differences.append(f"{file}: expected {expected}, but {message}")
    assert not differences, "\n".join(differences)
