"""InfluxDB line protocol: `measurement,tag=text field=1.5,other=2i time`, one point to a line."""

import re

from edge.sources.payloads.nested import joined, labels_of, series_path
from edge.sources.payloads.readings import VALUE, Group, Parcel, Quality, stamp_of

# Possessive, so that no line takes longer than its length.
_NAME = r"(?:[^\\ ,=\n]|\\.)++"
_VALUE = r'"(?:[^"\\]|\\[\s\S])*+"|[^ ,"\r\n]++'
_TAG = re.compile(rf",({_NAME})=((?:[^\\ ,\n]|\\.)++)")
_FIELD = re.compile(rf"({_NAME})=({_VALUE})")
_LINE = re.compile(
    rf"(?P<measurement>(?:[^\\ ,\n]|\\.)++)(?P<tags>(?:{_TAG.pattern})*+) ++"
    rf"(?P<fields>{_FIELD.pattern}(?:,{_FIELD.pattern})*+)(?: ++(?P<time>-?[0-9]{{1,19}}))?[ \t\r]*+(?:\n|\Z)"
)
_SKIPPED = re.compile(r"(?:\s++|#[^\n]*+)*+")
_ESCAPE = re.compile(r'\\([ ,="\\])')
_TRUTH = {"t": True, "true": True, "f": False, "false": False}


def parse_lines(topic: str, text: str) -> Parcel:
    """A line that cannot be read costs only its own values, unless no line can."""
    parcel, position = Parcel(topic), 0
    while (skipped := _SKIPPED.match(text, position)) and (position := skipped.end()) < len(text):
        if line := _LINE.match(text, position):
            parcel.add(_point(topic, line))
        position = line.end() if line else text.find("\n", position) + 1 or len(text)
    if not parcel.groups:
        raise ValueError("it looks like InfluxDB line protocol, but no line has the form `name,tag=a field=1.5 time`")
    return parcel


def _point(topic: str, line: re.Match[str]) -> Group:
    tags = {_plain(key): _plain(text) for key, text in _TAG.findall(line["tags"])}
    fields = {_plain(key): _value(text) for key, text in _FIELD.findall(line["fields"])}
    quality = None
    for key in [key for key in (*tags, *fields) if key.lower() == "quality"]:
        quality = Quality("quality", tags.pop(key) if key in tags else fields[key], sure=False)
    labels = labels_of(topic, [("", _plain(line["measurement"])), *sorted(tags.items())])
    stamp = stamp_of(int(line["time"])) if line["time"] else None
    path = series_path(labels, fields)
    return Group({joined(path, VALUE if key == "value" else key): fields[key] for key in fields}, stamp, quality)


def _plain(text: str) -> str:
    return _ESCAPE.sub(r"\1", text) if "\\" in text else text


def _value(text: str) -> str | float | bool:
    if text[0] == '"':
        return _plain(text[1:-1])
    try:
        return float(text[:-1] if text[-1] in "iu" else text)
    except ValueError:
        return _TRUTH.get(text.lower(), text)
