"""The lines above a table: how to know them, and what they say of whose values these are and when they begin."""

import re
from collections.abc import Iterable, Sequence

from edge.errors import InputError
from edge.tabular.cells import key_of, plain, vocabulary
from edge.tabular.stamps import join_stamp, settle_order, split_stamp

_SUBJECT = re.compile(
    r"(?:history|(?:data)?point|tag|sensor|channel|signal|object|trend(?:log)?|variable|meter|device|logger|station"
    r"|messstelle|datenpunkt)(?:name|id|path|reference)?|name"
)
_START = re.compile(r"(?:start(?:ed|ing)?|begin|trigger)?(?:date|time|datetime|datum|zeit|uhrzeit)?(?:stamp|at)?")
_OTHER_KEYS = vocabulary(
    "operator user author site plant location project customer title report description comment comments note notes "
    "model type serial serialno serialnumber version firmware file filename interval samplerate samples rows channels "
    "unit units timezone from to end endtime created exported generated"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_WHEN = re.compile(
    rf"(?<!\d)(?:\d\d?[-_.]){{0,2}}20\d\d(?:\d\d){{0,5}}(?:[-_. T]+\d{{1,6}})*(?![\d])|(?<![a-z]){_MONTH}(?![a-z])",
    re.IGNORECASE,
)


def without_dates(name: str) -> str:
    """A title or a file's name without what changes from one export to the next."""
    return _WHEN.sub("", name).strip(" _-.")


def is_key(cell: str) -> bool:
    """Whether a line that begins with `cell` states a fact about the file, as in "Operator,Ann"."""
    key = key_of(cell)
    return cell.strip().endswith((":", "=")) or key in _OTHER_KEYS or bool(_SUBJECT.fullmatch(key))


def _facts(rows: Iterable[Sequence[str]]) -> Iterable[tuple[str, list[str]]]:
    """The key and the values of each line such as "key: value" or "key,value,value"."""
    for row in rows:
        cells = [text for cell in row if (text := plain(cell))]
        if cells:
            key, *value = re.split(r"\s*[:=]\s*", cells[0], maxsplit=1)
            if values := [text for text in (*value, *cells[1:]) if text]:
                yield key_of(key), values


def subject_of(rows: Iterable[Sequence[str]]) -> str:
    """The sensor or the device that a preamble names. Its most exact key counts."""
    found = [(key, values[0]) for key, values in _facts(rows) if len(values) == 1 and _SUBJECT.fullmatch(key)]
    found.sort(key=lambda fact: fact[0].startswith(("name", "device", "logger", "station")))
    return found[0][1][:200] if found else ""


def start_of(rows: Iterable[Sequence[str]]) -> int:
    """When a preamble says that the recording began, in microseconds since 1970. 0 unless it is beyond doubt."""
    day = clock = ""
    for key, values in _facts(rows):
        if key and _START.fullmatch(key):
            own_day, own_clock = split_stamp(values[0])
            day, clock = own_day or day, own_clock or clock
    try:
        stamp = join_stamp(day, clock, settle_order([day])) if day and clock else None
    except InputError:
        return 0
    return stamp[0] if stamp and not stamp[1] else 0
