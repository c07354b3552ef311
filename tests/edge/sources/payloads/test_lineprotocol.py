"""InfluxDB line protocol, against a writer of the specification's escapes."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.sources.payloads.lineprotocol import parse_lines

NAMES = st.text('ab ,="é', min_size=1, max_size=5)
VALUES = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(2**53), 2**53) | st.booleans()
VALUES |= st.text('a ,="\\\n', max_size=6)
POINTS = st.tuples(NAMES, NAMES, st.dictionaries(NAMES, VALUES, min_size=1, max_size=3), st.sampled_from([0, 3, 6, 9]))


def escaped(text, characters=" ,="):
    return re.sub(f"([{re.escape(characters)}])", r"\\\1", text)


def spelled(value):
    if isinstance(value, str):
        return '"' + escaped(value, '"\\') + '"'
    return f"{value}i" if type(value) is int else str(value)


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(st.lists(POINTS, min_size=1, max_size=3), st.sampled_from(["\n", "\r\n", "\n\n# a remark\n"]))
def test_what_is_written_is_read(points, between):
    lines = [
        f"m{escaped(name, ' ,')},k={escaped(tag)} "
        + ",".join(f"{escaped(key)}={spelled(value)}" for key, value in fields.items())
        + f" {1_773_648_000 * 10**digits}"
        for name, tag, fields, digits in points
    ]
    groups = parse_lines("topic", between.join(lines)).groups
    wanted = [(f"m{name}.{tag}.{key}", value) for name, tag, fields, _ in points for key, value in fields.items()]
    assert [item for group in groups for item in group.values.items()] == wanted
    assert {group.stamp.seconds for group in groups} == {1_773_648_000}


@pytest.mark.parametrize("text", ["m a=" + '"' * 99_999, "m" + ",a=b" * 50_000, "m " + "a=1," * 50_000], ids=len)
def test_a_long_wrong_line_is_refused(text):
    with pytest.raises(ValueError, match="no line has the form"):
        parse_lines("topic", text)
