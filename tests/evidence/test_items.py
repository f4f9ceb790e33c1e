"""The log's item hash is the Registers item hash, of the object that docs/format.md defines."""

from hypothesis import given
from hypothesis import strategies as st

from tallystick.evidence.items import hash_values, marker_for
from tallystick.schemes import item_hash
from tests.helpers.independent import escape

NAMES = st.text().filter(lambda name: not name.startswith("**REDACTED**"))
SALTS = st.binary(min_size=16, max_size=16).map(bytes.hex)


@given(st.dictionaries(NAMES, st.tuples(SALTS, st.text())))
def test_the_scheme_gives_the_same_hash_and_the_same_markers(values):
    item = {escape(name): f"{salt}:{escape(text)}" for name, (salt, text) in values.items()}
    assert hash_values(values) == item_hash.hash_item(item)
    for name, value in values.items():
        marker = marker_for(name, value)
        assert marker == item_hash.redact(item, escape(name))[escape(name)]
        assert hash_values(values | {name: marker}) == hash_values(values)
