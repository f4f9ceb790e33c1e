"""Hypothesis strategies that the tests of the JSON schemes share."""

from hypothesis import strategies as st

LIMIT = 2**53 - 1

# The second alphabet contains characters that can be escaped, normalised or sorted in more than one way.
texts = st.text(max_size=8) | st.text('aZ0"\\/~%:;=\0\b\n\x1f\x7f\u2028e\u0301\xe9\uff5e\U0001f600', max_size=4)
scalars = st.none() | st.booleans() | st.integers(-LIMIT, LIMIT) | texts


def nested(leaves, keys=texts):
    return st.recursive(
        leaves, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(keys, inner, max_size=4), max_leaves=10
    )


values = nested(scalars)
anything = nested(
    scalars
    | st.floats()
    | st.integers()
    | st.binary(max_size=2)
    | st.sampled_from(["\ud800", "**REDACTED**", 10**700]),
    keys=texts | st.sampled_from([1, None, "\ud800", "**REDACTED**"]),
)

_PIECES = [*'{}[]:," \\-.0159eE', '"a"', '"\\ud800"', "\ud800", "\ufeff", "null", "NaN", "1e999", "9" * 30, '{"a":']
almost_json = st.binary() | st.text() | st.lists(st.sampled_from(_PIECES), max_size=12).map("".join)


def paths(value, path=()):
    """The path of the value and of everything in it."""
    yield path
    if isinstance(value, dict | list):
        for step, member in value.items() if isinstance(value, dict) else enumerate(value):
            yield from paths(member, (*path, step))


def lists(depth):
    value = []
    for _ in range(depth - 1):
        value = [value]
    return value
