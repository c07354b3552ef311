"""Questions about stored alarms: which stand, which match a filter, and how often they call."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from sqlite3 import Row
from typing import Any

from host.console.store import Store
from host.console.wording import condition, kind_of

_KINDS = {
    "process": "cause = 'process' AND alarms.event NOT IN ('rebaselined', 'refused')",
    "data": "kind = 'data'",
    "notice": "cause = 'wear'",
    "standing": "standing",
}
WEEKS = 13
_CSV_BATCH = 100
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[=+\-@])")  # some spreadsheets split a line at semicolons


@dataclass(frozen=True)
class Filter:
    device: str = ""
    text: str = ""  # part of a tag's name or of the alarm's text
    kind: str = ""
    first: date | None = None
    last: date | None = None

    def sql(self, when: str = "began") -> tuple[str, list[Any]]:
        """A condition on alarms, and its values. The dates apply to the column `when`."""
        pattern = "%" + re.sub(r"[\\%_]", r"\\\g<0>", self.text) + "%"
        terms: list[tuple[object, str, list[Any]]] = [
            (self.device, "device = ?", [self.device]),
            (self.text, r"(tags LIKE ? ESCAPE '\' OR first_text LIKE ? ESCAPE '\')", [pattern, pattern]),
            (self.kind, _KINDS.get(self.kind, "0"), []),
            (self.first, f"{when} >= ?", [self.first and _midnight(self.first)]),
            (self.last, f"{when} < ?", [self.last and _midnight(self.last + timedelta(1))]),
        ]
        used = [(term, values) for wanted, term, values in terms if wanted]
        return " AND ".join(term for term, _ in used) or "1", [value for _, values in used for value in values]


@dataclass(frozen=True)
class Calls:
    weeks: list[tuple[date, int]]  # each Monday, and the calls in the week from it
    tags: list[tuple[str, str, int]]  # device, tag and calls, most first


def standing(store: Store) -> list[Row]:
    """What needs a person comes first, then the newest."""
    return store.run(
        "SELECT * FROM alarms INDEXED BY standing_alarms WHERE standing"
        " AND device NOT IN (SELECT name FROM devices WHERE retired)"
        " ORDER BY shelved_until IS NOT NULL, severity = 'low', acknowledged, severity != 'high', cause = 'wear',"
        " began DESC"
    )


def count_alarms(store: Store, wanted: Filter) -> int:
    where, values = wanted.sql()
    return int(store.run(f"SELECT count(*) FROM alarms WHERE {where}", *values)[0][0])


def find_alarms(store: Store, wanted: Filter, most: int, skip: int = 0) -> list[Row]:
    where, values = wanted.sql()
    sql = f"SELECT * FROM alarms WHERE {where} ORDER BY began DESC, key DESC LIMIT ? OFFSET ?"
    return store.run(sql, *values, most, skip)


def calls_since(store: Store, start: float) -> int:
    return int(store.run("SELECT count(*) FROM events WHERE call AND time >= ?", start)[0][0])


def count_calls(store: Store, wanted: Filter, today: date) -> Calls:
    """The calls that match, in the quarter up to the filter's last day."""
    last = wanted.last or today
    mondays = [last - timedelta(last.weekday() + 7 * back) for back in reversed(range(WEEKS))]

    def calls(first: date, last: date) -> tuple[str, list[Any]]:
        where, values = replace(wanted, first=max(first, wanted.first or first), last=last).sql("time")
        return f"FROM events CROSS JOIN alarms ON key = alarm WHERE call AND {where}", values

    weeks = []
    for monday in mondays:
        source, values = calls(monday, min(monday + timedelta(6), last))
        weeks.append((monday, store.run(f"SELECT count(*) {source}", *values)[0][0]))
    source, values = calls(mondays[0], last)
    sql = f"SELECT device, tag, count(*) {source} AND tag IS NOT NULL GROUP BY 1, 2 ORDER BY 3 DESC, 1, 2 LIMIT 6"
    return Calls(weeks, [(device, tag, count) for device, tag, count in store.run(sql, *values)])


def as_csv(store: Store, wanted: Filter) -> Iterator[str]:
    """Every alarm that matches, oldest first, a batch at a time so that the store is never held for long."""
    where, values = wanted.sql()
    yield "\ufeffbegan,ended,seconds,device,id,kind,condition,calls,tags,text\r\n"  # the mark tells Excel it is UTF-8
    sql = f"SELECT * FROM alarms WHERE {where} AND (began, key) > (?, ?) ORDER BY began, key LIMIT {_CSV_BATCH}"
    after = (-1e18, 0)
    while alarms := store.run(sql, *values, *after):
        after = alarms[-1]["began"], alarms[-1]["key"]
        lines = io.StringIO()
        csv.writer(lines).writerows(map(_csv_row, alarms))
        yield lines.getvalue()


def _csv_row(alarm: Row) -> list[Any]:
    began, ended = alarm["began"], alarm["ended"]
    end = ["", ""] if ended is None else [_stamp(ended), round(max(ended - began, 0))]
    words = alarm["device"], alarm["id"], kind_of(alarm), condition(alarm).words
    named = alarm["tags"].replace("\n", ", "), alarm["first_text"]
    return [_stamp(began), *end, *map(_as_text, words), alarm["calls"], *map(_as_text, named)]


def _as_text(cell: str) -> str:
    """`cell`, such that no spreadsheet runs it as a formula."""
    return _FORMULA.sub(r"\1'", cell)


def _stamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds).astimezone().isoformat(" ", "seconds")


def _midnight(day: date) -> float:
    return datetime.combine(day, time()).timestamp()
