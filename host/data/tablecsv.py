"""A table as plain CSV, which both the host and the agent read back unchanged."""

import csv
from typing import TextIO

import numpy as np

from edge.tabular.scorecsv import as_text
from host.data.table import FAULT, NORMAL, UNLABELLED, Table


def write_csv(table: Table, file: TextIO) -> None:
    """`time`, the tags, then `label` if there is one. It reads back as the same table, here and on the agent."""
    labelled = table.labels is not None
    csv.writer(file, lineterminator="\n").writerow(["time", *map(as_text, table.tags), *["label"] * labelled])
    # Among nothing but faults, a blank would read back as normal.
    only_faults = np.any(table.labels == FAULT) and not np.any(table.labels == NORMAL)
    marks = {NORMAL: ",0", FAULT: ",1", UNLABELLED: ",-999" if only_faults else ","}
    # So many blanks might read back as "logged on change".
    missing = "NaN" if len(table) and np.isnan(table.values).mean(axis=0).max() > 0.4 else ""
    for start in range(0, len(table), 4096):
        part = table.rows(start, start + 4096)
        times = [str(start + row) if time is None else time.isoformat() for row, time in enumerate(part.datetimes())]
        ends = [""] * len(part) if part.labels is None else [marks[label] for label in part.labels.tolist()]
        rows = (",".join(map(repr, row)) + "," for row in part.values.tolist())
        cells = (row.replace(".0,", ",").replace("nan", missing)[:-1] for row in rows)
        file.writelines(f"{time},{row}{end}\n" for time, row, end in zip(times, cells, ends, strict=True))
