"""From a sheet to a recording: which columns are tags, which is the label, and which are neither."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from edge.errors import InputError
from edge.tabular.cells import key_of
from edge.tabular.columns import column_names, is_calendar_name, is_time_name, match_names, match_tags
from edge.tabular.layout import NoTableError
from edge.tabular.stamps import is_stamp
from edge.tabular.units import ColumnUnit, is_convertible
from host.data.wording import counted, listed
from host.reading.counters import is_counter, is_whole
from host.reading.labels import is_about_labels, looks_like_labels, read_labels
from host.reading.naming import source_names
from host.reading.numbers import Numbers, read_numbers, settle_decimal
from host.reading.options import ReadOptions
from host.reading.recording import Recording, Remarks, Series, Sheet, check_size, in_threads
from host.reading.rows import find_column, find_samples
from host.reading.sections import with_sections
from host.reading.shapes import Column, shape


def read_recording(sheet: Sheet, options: ReadOptions, wanted: Mapping[str, str] | None) -> tuple[Recording, list[str]]:
    """The tags and labels in `sheet`, and the names of all its columns.

    A model's `wanted` tags, each with its unit or none, are its only tags.
    """
    sheet = with_sections(sheet)
    sources = list(filter(None, source_names(sheet.name, sheet.layout.subject)))
    names = column_names(sheet.layout.header, sheet.layout.groups)
    ignored = set(match_names(options.ignore, names).values())
    taken = set(match_tags(list(wanted or ()), names, sources).values())
    samples = find_samples(sheet, names, [i for i in range(len(names)) if i not in ignored | taken], options)
    if not len(samples.sheet.lines):
        raise NoTableError("it has no rows of data. Export it again.")
    rest = [i for i in range(len(names)) if i not in samples.time_columns]
    decimal = settle_decimal(samples.sheet, rest, options.decimal)
    unnamed = {i for i in rest if not sheet.layout.header[i].strip() and not sheet.layout.first[i].strip()}
    spare = {i for i in unnamed if samples.sheet.columns[i].null_count == len(samples.sheet.lines)}
    shaped = shape(samples, names, [i for i in rest if i in taken or i not in ignored | spare], taken, options, decimal)

    columns = {column.name: column for column in shaped.columns}
    seen = list(dict.fromkeys([*names, *columns]))
    found = list(columns.values())
    chosen = {tag: found[i] for tag, i in match_tags(list(wanted or ()), list(columns), sources).items()}
    if taken and shaped.keys and not chosen:
        raise InputError(f"its rows are of different sensors, by {shaped.keys}. Export one, or give that to --ignore.")
    unwanted = [found[i] for i in match_names(options.ignore, list(columns)).values()] + list(chosen.values())
    for column in unwanted:
        columns.pop(column.name, None)
    labels = _take_labels(columns, options, sheet.remarks, lenient=wanted is not None)
    if wanted is None:
        check_size(len(samples.sheet.lines) if shaped.wide else 0, len(columns))
        chosen = columns

    survey, size = _Survey(sheet.remarks), len(sheet.lines)
    tags, counters = {}, {}
    gauges = {tag: ColumnUnit(column.unit, (wanted or {}).get(tag, "")) for tag, column in chosen.items()}
    certain = options.decimal is not None
    read = in_threads(
        lambda tag: read_numbers(chosen[tag].cells, decimal, chosen[tag].name, certain, gauges[tag]), list(chosen), size
    )
    for (tag, column), numbers in zip(chosen.items(), read, strict=True):
        if wanted is not None or survey.admits(column, numbers):
            # Only a wide table needs a cell for a tag that has nothing new to say.
            if sheet.period or not shaped.wide:
                numbers.blank = np.zeros(len(numbers.blank), bool)
            tags[tag] = survey.series(column, numbers, gauges[tag])
        elif column.name in survey.counters:
            counters[tag] = _Survey(Remarks()).series(column, numbers, gauges[tag])
    survey.report()
    units = {tag: gauges[tag].name for tag in (*tags, *counters) if gauges[tag].name}
    if not tags and wanted is None and options.ignore:
        sheet.remarks.assumed.append(f"{listed(options.ignore)} left out by --ignore")
    dates = tuple(date for time in samples.times.values() for date in time.dates)
    recording = Recording(sheet.name, tags, labels, shaped.wide, shaped.utc, units, sheet.remarks, dates)
    return replace(recording, subject=sheet.layout.subject, period=sheet.period, counters=counters), seen


def _take_labels(columns: dict[str, Column], options: ReadOptions, remarks: Remarks, lenient: bool) -> Series | None:
    """Read the labels, and remove from `columns` all that are about them. Scoring is `lenient`: it needs no labels."""
    likely = [column for column in columns.values() if looks_like_labels(column.name, column.cells)]
    given = (
        [] if options.label is None else [list(columns.values())[find_column(options.label, list(columns), "--label")]]
    )
    related = [name for name in columns if is_about_labels(name)] + [column.name for column in (*likely, *given)]
    for name in related:
        columns.pop(name, None)
    candidates = given or likely
    try:
        read = [read_labels(column.name, column.cells, options.normal) for column in candidates]
        if any(not np.array_equal(values, read[0][0], equal_nan=True) for values, _ in read[1:]):
            raise InputError(f"each of {listed([c.name for c in candidates])} may be the label. Choose with --label.")
    except InputError as doubt:
        if given or not lenient:
            raise
        remarks.warnings.append(f"no labels were read: {doubt}")
        return None
    if others := [name for name in dict.fromkeys(related) if not candidates or name != candidates[0].name]:
        remarks.assumed.append(f"{listed([repr(name) for name in others])} as no tag, being about the labels")
    if not candidates:
        return None
    values, how = read[0]
    remarks.assumed.append(f"labels from {candidates[0].name!r} ({how})")
    return Series(values, np.isnan(values), candidates[0].times)


class _Survey:
    """Judges columns, and gathers what there is to say about them into a few lines."""

    def __init__(self, remarks: Remarks) -> None:
        self._remarks = remarks
        self._left_out: dict[str, list[str]] = {}
        self.counters: list[str] = []
        self._converted: list[str] = []
        self._states: dict[str, int] = {}
        self._bad: Counter[str] = Counter()
        self._bad_words: Counter[str] = Counter()

    def admits(self, column: Column, numbers: Numbers) -> bool:
        """Whether the column is a tag."""
        example = next(iter(numbers.unknown), "")
        calendar = is_calendar_name(column.name) and is_whole(numbers.values)
        timed = is_time_name(column.name) and key_of(column.name) != "ts"  # which may be a temperature
        if calendar or timed or (numbers.is_text and is_stamp(example)):
            self._left_out.setdefault("times", []).append(column.name)
        elif numbers.is_text:
            self._left_out.setdefault("text", []).append(f"{column.name} ({example[:20]!r})")
        elif is_counter(column.name, numbers.values):
            self.counters.append(column.name)
        else:
            return True
        return False

    def series(self, column: Column, numbers: Numbers, unit: ColumnUnit) -> Series:
        values, blank = numbers.values, numbers.blank
        others = sorted(numbers.units | ({unit.stated} if unit.of_bare != unit.stated else set()))
        if others := [u for u in others if u != unit.name and (not unit.name or is_convertible(u, unit.name))]:
            self._converted.append(
                f"{column.name} converted from {' and '.join(others[:3])} to {unit.name or 'numbers'}"
            )
        if numbers.strange:
            cells, example = counted(sum(numbers.strange.values()), "cell"), next(iter(numbers.strange))[:30]
            self._doubt(f"{column.name} is in {unit.name}, but has {cells} such as {example!r}; read as missing.")
        self._bad_words.update(numbers.bad)
        self._bad[column.name] = sum(numbers.bad.values())
        if column.good is not None:
            flagged = int((~column.good & np.isfinite(values)).sum())
            self._bad_words["a bad quality"] += flagged
            self._bad[column.name] += flagged
            values, blank = np.where(column.good, values, np.nan), blank & column.good
        if numbers.unknown:
            cells, example = counted(sum(numbers.unknown.values()), "cell"), next(iter(numbers.unknown))[:30]
            self._doubt(
                f"{column.name} has {cells} with no number or known state, such as {example!r}; read as missing."
            )
        if numbers.states:
            self._states |= numbers.states
            if len(np.unique(values[np.isfinite(values)])) > 5:
                self._doubt(f"{column.name} mixes numbers with the state {next(iter(numbers.states))!r}, read as 0.")
        return Series(values, blank, column.times)

    def report(self) -> None:
        if self._states:
            self._remarks.assumed.append(f"{listed(list(self._states), 4)} as states")
        if self._converted:
            self._remarks.assumed.append(listed(self._converted, 3))
        if "times" in self._left_out:
            self._remarks.assumed.append(f"{listed(self._left_out['times'])} left out as times")
        if "text" in self._left_out:
            self._doubt(f"left out as text, with no numbers or known states: {listed(self._left_out['text'])}.")
        if self._bad.total():
            words = listed([word for word, count in self._bad_words.most_common() if count], 4)
            tags = listed([f"{tag} ({count:,})" for tag, count in self._bad.most_common() if count])
            self._remarks.warnings.append(f"{counted(self._bad.total(), 'value')} missing, for {words}: {tags}.")

    def _doubt(self, line: str) -> None:
        self._remarks.doubts.append(line)
