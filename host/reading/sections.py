"""A file of several tables, one under another, each under a title that names its sensor."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from edge.tabular.columns import subject_names
from edge.tabular.preamble import subject_of, without_dates
from host.reading.recording import Sheet

_TITLE = "sensor name"
_TITLE_LINES = 30  # that are searched above a header


def with_sections(sheet: Sheet) -> Sheet:
    """`sheet` with a column that names each row's sensor, if its header comes again under another sensor's title."""
    layout, lead = sheet.layout, sheet.columns[0]
    if not layout.subject or not pa.types.is_string(lead.type):
        return sheet
    headers = np.flatnonzero(np.asarray(pc.fill_null(pc.equal(lead, layout.header[0]), False))).tolist()
    subjects = [layout.subject]
    for before, row in zip([0, *headers], headers, strict=False):
        titles = map(sheet.row, range(max(before, row - _TITLE_LINES), row))
        subjects.append(subject_of(titles) or subjects[-1])
    if len(set(map(without_dates, subjects))) == 1:
        return sheet
    ends = Counter(subject_names(subject)[0] for subject in set(subjects))
    names = [end if ends[end] == 1 else path for end, path in map(subject_names, subjects)]
    places = np.searchsorted(headers, np.arange(len(sheet.lines)), "right")
    places[headers] = len(names)
    column = pa.array([*names, _TITLE]).take(pa.array(places, mask=np.asarray(pc.is_null(lead))))
    wider = layout._replace(
        header=[*layout.header, _TITLE],
        groups=[*layout.groups, ""],
        units=[*layout.units, ""],
        first=[*layout.first, names[0]],
        subject="",
    )
    return replace(sheet, layout=wider, columns=[*sheet.columns, pa.chunked_array([column])])
