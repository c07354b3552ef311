"""Whole columns of quality codes or status words, as the rows whose values may stand."""

from collections.abc import Sequence

import numpy as np

from edge.tabular.cells import is_good_code, key_of, quality_of, quality_word, to_number
from edge.tabular.status import StatusWords
from host.data.wording import listed
from host.reading.numbers import distinct
from host.reading.recording import Cells, Flags, Rows, Sheet


def read_quality(sheet: Sheet, names: Sequence[str], column: int, lenient: bool = False) -> Flags:
    """Where a quality column lets values stand. If `lenient`, one that lets none stand is taken as not understood."""
    texts, codes = distinct(sheet.columns[column])
    verdicts = [quality_of(text) for text in texts]
    open_codes = {i: to_number(text) for i, text in enumerate(texts) if verdicts[i] is None}
    if open_codes and not any(map(is_good_code, texts)):
        usual = open_codes[max(open_codes, key=np.bincount(codes).__getitem__)]
        verdicts = [open_codes.get(i) == usual or verdict for i, verdict in enumerate(verdicts)]
        if not all(verdicts):
            sheet.remarks.doubts.append(f"{usual:g}, the usual quality in {names[column]!r}, was taken as good.")
    good: Flags = np.array([bool(verdict) for verdict in verdicts])[codes]
    if lenient and not good.any() and any(quality_word(text) is None for text in texts):
        sheet.remarks.doubts.append(f"{names[column]!r} holds no quality that is known as good, and was not used.")
        return ~good
    _doubt_unknown(sheet, names[column], texts, codes, good)
    return good


def read_status(sheet: Sheet, names: Sequence[str], column: int) -> Flags | None:
    """Where a column of status words lets values stand. None if it is a machine's state, a label or empty."""
    words = StatusWords(names[column])
    words.is_bad(sheet.layout.first[column])
    if not words.about_values:
        return None
    texts, codes = distinct(sheet.columns[column])
    bad = [words.is_bad(text) for text in texts if words.about_values]
    only_states = all(not text.strip() or np.isfinite(to_number(text)) for text in texts)
    if not words.about_values or (only_states and not any(bad) and not words.is_question):
        return None
    good: Flags = ~np.array(bad)[codes]
    _doubt_unknown(sheet, names[column], texts, codes, good)
    return good


def holds_quality(cells: Cells) -> bool:
    """Whether a column, whatever it is called, holds nothing but Good, Bad and their like."""
    texts = [text.strip() for text in distinct(cells)[0]]
    good = any(text == "G" or key_of(text).startswith(("good", "ok")) for text in texts)
    return good and all(text in ("G", "B", "U") or quality_word(text) is not None for text in texts)


def _doubt_unknown(sheet: Sheet, name: str, texts: Sequence[str], codes: Rows, good: Flags) -> None:
    """The usual status is presumably good. Of the others that are not known, nothing can be presumed."""
    counts = np.bincount(codes[good], minlength=len(texts))
    rare = [text for i, text in enumerate(texts) if counts[i] and i != counts.argmax()][:100]
    if unknown := [repr(text[:30]) for text in rare if quality_word(text) is None and np.isnan(to_number(text, "."))]:
        sheet.remarks.doubts.append(
            f"the status {listed(unknown, 3)} in {name!r} is unknown, so its values stand. Blank any that are bad."
        )
