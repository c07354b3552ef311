"""Finding the column that marks faults, and reading its many spellings."""

import re

import numpy as np
from numpy.typing import NDArray

from edge.errors import InputError
from edge.tabular.cells import is_no_value, key_of, readings, vocabulary
from host.data.table import FAULT, NORMAL
from host.data.wording import listed
from host.reading.numbers import distinct
from host.reading.recording import Cells

_LABEL_NAME = re.compile(
    r"(?:is|has|true)?(?:fault|faulty|failure|class|outlier|abnormal|normal|groundtruth)s?"
    r"(?:flag|number|no|id|type|code|class)?|attflag|machinefailure|normalfault"
    r"|.*(?:label|lable)s?(?:flag|id|type)?|label.*|.*(?:anomal|attack).*"
)
_MAYBE_LABEL = vocabulary("target y")  # or a set point, or an axis
_STATUS = vocabulary("status state condition machinestatus result category")
_INVERTED = vocabulary("normal isnormal")
_NORMAL = vocabulary(
    "normal ok good healthy nominal benign natural none noattack nofault noanomaly nofailure faultfree"
)
_FAULT = vocabulary(
    "attack anomaly anomalous abnormal fault faulty failure failed fail broken outlier bad error alarm x"
)
_YES, _NO = vocabulary("true yes y t ja wahr"), vocabulary("false no n f nein falsch")
_UNLABELLED_CODE = -999


def is_label_name(name: str) -> bool:
    """Whether a column of this name is about the answers, and so never a tag. A machine that labels bottles is none."""
    key = key_of(name)
    return bool(_LABEL_NAME.fullmatch(key)) and not re.match(r"label+(?:er|ing|speed|count|rate)", key)


def is_about_labels(name: str) -> bool:
    return is_label_name(name) or key_of(name) in ("changepoint", "changepoints")


def looks_like_labels(name: str, cells: Cells) -> bool:
    """Whether the name, or else the words in `cells`, say that these are labels."""
    key = key_of(name)
    named = is_label_name(name) or key in _MAYBE_LABEL
    if not named and key not in _STATUS and not any(key_of(str(c)) in _NORMAL | _FAULT for c in cells[:20].to_pylist()):
        return False
    texts = distinct(cells)[0]
    numbers = [_number(text) for text in texts]
    if key in _MAYBE_LABEL:
        return set(numbers) - {None} == {0, 1} or "normal" in map(key_of, texts)
    if named:
        return all(number is None or number.is_integer() for number in numbers)
    words = set(map(key_of, texts))
    telling = {"attack", "anomaly", "anomalous"} | (_FAULT - {"alarm"} if key in _STATUS else set())
    return "normal" in words and bool(words & telling)


def read_labels(name: str, cells: Cells, normal: str | None) -> tuple[NDArray[np.float64], str]:
    """NORMAL, FAULT or NaN for each cell, and a few words on which was which."""
    texts, codes = distinct(cells)
    marks = [_mark(text) for text in texts]
    counts: dict[str | float, int] = {}
    for mark, count in zip(marks, np.bincount(codes).tolist(), strict=True):
        if mark is not None:
            counts[mark] = counts.get(mark, 0) + count
    if normal is None:
        normals, unsure = _normal_marks(name, counts)
    else:
        normals, unsure = {mark for mark in counts if mark == _mark(normal)}, set()
        if not normals and len(counts) > 1:
            raise InputError(f"no label in {name!r} is {normal!r}. Give --normal one of {listed(_shown(counts))}.")
    meaning = [np.nan if mark is None or mark in unsure else NORMAL if mark in normals else FAULT for mark in marks]
    how = f"{listed(_shown(normals))} means no fault" if normals else "no row is normal"
    blanks = [i for i, text in enumerate(texts) if not text.strip()]
    if blanks and counts and not normals:  # only the faults were marked
        how = "blank means no fault"
        meaning = [NORMAL if i in blanks else value for i, value in enumerate(meaning)]
    return np.array(meaning, np.float64)[codes], how if counts else "all blank"


def _number(text: str) -> float | None:
    found = readings(text)
    return found.get(".", found.get(","))


def _mark(text: str) -> str | float | None:
    """A label as a number or a bare word. None is unlabelled."""
    number, key = _number(text), key_of(text)
    if number is not None:
        return None if number == _UNLABELLED_CODE else number
    if key in _YES or key in _NO:
        return float(key in _YES)
    unknown = key in ("unlabelled", "unlabeled") or (is_no_value(text) and key not in _FAULT | _NORMAL)
    return None if unknown else key


def _normal_marks(name: str, counts: dict[str | float, int]) -> tuple[set[str | float], set[str | float]]:
    """The labels that mean normal, and those that mean unlabelled."""
    marks = set(counts)
    if stated := re.search(r"(-?\d+) ?[:=] ?(?:no |normal|ok)", name, re.IGNORECASE):
        return marks & {float(stated[1])}, set()
    if key_of(name) in _INVERTED and marks <= {0, 1}:
        return marks & {1.0}, set()
    normals = marks & (_NORMAL | {0.0})
    if -1 not in marks and (normals or len(marks) < 2 or marks <= _FAULT):
        return normals, set()
    if normals and len(marks - normals) > 1:
        return normals, {-1.0}
    if marks == {1, -1} and counts[1] > counts[-1]:  # as scikit-learn and WADI have it
        return {1.0}, set()
    raise InputError(f"the labels in {name!r} are {listed(_shown(counts))}. Say which is normal with --normal=VALUE.")


def _shown(marks: dict[str | float, int] | set[str | float]) -> list[str]:
    return sorted(repr(mark) if isinstance(mark, str) else f"{mark:g}" for mark in marks)
