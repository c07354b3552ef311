"""Columns that speak for other columns: which say whether a value is good, and which give its unit."""

import re
from collections import Counter
from collections.abc import Sequence
from math import isnan

from edge.tabular.cells import is_bad_word, is_unit, key_of, readings, to_number, vocabulary
from edge.tabular.columns import split_unit

_FLAG = re.compile(r"(.*?)(?:opc|data)?(quality(?:code|flag|detail)?|qual|qc|validity|valid|q|flag|status(?:code)?)")
_WEAK_FLAGS = ("q", "flag", "status", "valid")
_WORD = (
    r"(?:(?:is)?(?:questionable|invalid|stale)|is(?:good|bad|valid)|status|quality|qual|qc|validity|valid|q|flags?|reliability|health|state|zustand|qualität|qualitaet|güte"
    r"|qualité|état|etat|calidad|estado|stato|kwaliteit)(?:code|flags?|text|string|detail)?"
)
_STATUS = re.compile(rf"(.*?){_WORD}\d*|{_WORD}(.+)")
_OF_ANY_VALUE = vocabulary("opc data value point sensor signal reading measurement record trend comm comms logger")
_UNIT = re.compile(r"(.*?)(?:eng(?:ineering)?)?(?:units?(?:ofmeasure(?:ment)?)?|uom|einheit|eenheid|unité|unidad)\d*")
_ALSO_A_STATUS = vocabulary("normal alarm down disabled high low")  # unlike Running or Closed, which only a machine is
_YES, _NO = ("true", "yes", "1"), ("false", "no", "0")
_A_LABEL = vocabulary("attack anomaly anomalous abnormal fault faulty failure failed fail broken outlier bad error")


def is_flag_name(name: str) -> bool:
    """Whether a column is called Quality, Status or the like, and nothing else."""
    match = _FLAG.fullmatch(key_of(name))
    return bool(match and not match[1])


def is_status_name(name: str) -> bool:
    """Whether a column's name ends in Status, Flags, Reliability or the like."""
    match = _STATUS.fullmatch(key_of(name))
    return bool(match and match[1] is not None and (not match[1] or not key_of(name).endswith("q")))


def is_unit_name(name: str) -> bool:
    match = _UNIT.fullmatch(key_of(name))
    return bool(match and not match[1])


def _keys(header: Sequence[str], among: Sequence[int]) -> tuple[dict[int, str], dict[str, int]]:
    """Each column's key, and the column that each key, with or without a unit and "value", stands for."""
    names = {i: header[i].rpartition("\\")[2] for i in among}
    keys = {i: key_of(name) for i, name in names.items()}
    bare = {re.sub(r"(?:value|val|pv)$", "", key_of(split_unit(name)[0])): i for i, name in names.items()}
    return keys, bare | {key: i for i, key in keys.items()}


def _spoken_for(bare: Sequence[int], keys: dict[int, str], others: Sequence[int]) -> dict[int, list[int]]:
    """A column that names no owner speaks for all `others`, or, if its name repeats, for the one beside it."""
    names = {i: keys[i].rstrip("0123456789") for i in bare}
    counts = Counter(names.values())
    side = 1 if bare and others and bare[0] < others[0] else -1
    nearest = {i: [j for j in others[::side] if (j - i) * side > 0][:1] for i in bare if counts[names[i]] > 1}
    return {i: nearest.get(i, list(others)) for i in bare}


def find_flags(header: Sequence[str], first: Sequence[str], among: Sequence[int]) -> dict[int, list[int]]:
    """The columns of a wide table that surely hold a quality, in words or codes, each with those that it speaks for."""
    keys, owners = _keys(header, among)
    flags: dict[int, list[int]] = {}
    bare = []
    for i, key in keys.items():
        match = _FLAG.fullmatch(key) or _FLAG.fullmatch(key.rstrip("0123456789"))
        if not match:
            continue
        # "Status" may as well be a pump's, and "Quality" a product's: then the first cell decides.
        telling = key_of(first[i]).startswith(("good", "bad", "uncertain")) or to_number(first[i]) == 192
        measured = to_number(first[i], ".") % 1 > 0 or 1 < to_number(first[i], ".") < 100
        if not match[1] and telling:
            bare.append(i)
        elif (
            match[1] in owners and match[1] and (telling or not (measured or match[2] in _WEAK_FLAGS or key[-1] < "a"))
        ):
            flags[i] = [owners[match[1]]]
    others = [i for i in among if i not in bare and i not in flags and not is_unit_name(header[i])]
    return flags | _spoken_for(bare, keys, others)


def find_statuses(header: Sequence[str], among: Sequence[int]) -> dict[int, list[int]]:
    """The columns whose name says that they may hold a status, each with those that it would speak for."""
    keys, owners = _keys(header, among)
    stems = {i: match[1] or match[2] or "" for i, key in keys.items() if (match := _STATUS.fullmatch(key))}
    owned = {i: [owners[stem]] for i, stem in stems.items() if stem and stem in owners and owners[stem] != i}
    named = [i for i in stems if i not in owned and is_status_name(header[i])]
    others = [i for i in among if i not in owned and i not in named and not is_unit_name(header[i])]
    bare = [i for i in named if not stems[i] or stems[i] in _OF_ANY_VALUE or len(others) == 1]
    return owned | _spoken_for(bare, keys, others)


def find_unit_columns(header: Sequence[str], first: Sequence[str], among: Sequence[int]) -> dict[int, int]:
    """For each column of a wide table whose unit stands in another column, that column."""
    keys, owners = _keys(header, among)
    found: dict[int, int] = {}
    for i, key in keys.items():
        if (match := _UNIT.fullmatch(key)) and is_unit(first[i].strip()):
            numbers = [j for j in among if j != i and (readings(first[j]) or not first[j].strip())]
            beside = [j for j in numbers if j < i][-1:] or numbers[:1]
            found |= dict.fromkeys([owners[match[1]]] if match[1] and match[1] in owners else beside, i)
    return found


class StatusWords:
    """Judges by its words whether a column called Status is about the values, or is a machine's state or a label."""

    def __init__(self, name: str) -> None:
        # A name that is a question has a yes or a no for its answer.
        asked = re.search(r"(questionable|invalid|stale|isbad)$|(?:isgood|valid)$", key_of(name))
        self._bad_answers = () if not asked else _YES if asked[1] else _NO
        self._machine = self._normal = self._fault = False

    def is_bad(self, text: str) -> bool:
        """Take in one more word, and say whether it would blank a value."""
        key = key_of(text)
        if self._bad_answers and key in _YES + _NO:
            return key in self._bad_answers
        self._normal |= key == "normal"
        self._fault |= key in _A_LABEL
        self._machine |= key not in _ALSO_A_STATUS and not isnan(to_number(text, "."))
        return is_bad_word(text)

    @property
    def is_question(self) -> bool:
        return bool(self._bad_answers)

    @property
    def about_values(self) -> bool:
        return not (self._machine or (self._normal and self._fault))
