"""python -m benchmarks.months DATA: a model left alone for months on real plants, judged by its calls.

It trains with no settings and no labels on the first weeks of each record, packs in int8, and watches the rest with
nobody there to accept or re-baseline. docs/method/results.md has the protocol.
"""

import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.markdown import markdown_table
from edge.errors import InputError, run_command
from edge.usage import Parser
from export.build import build_pack
from host.config import load_config
from host.data.table import DAY, FAULT, Table
from host.model import Model, Scored
from host.reading import read_table
from host.run import model_of
from host.training import train

HOUR = np.timedelta64(3600, "s")
HISTORY_DAYS = {"sewage_works": 9}  # 28 for the rest
# Hours, fewest samples, and size in the tag's own spread over the two weeks before.
FAULTS = {"step": (8, 12, 2.0), "drift": (48, 48, 3.0), "stuck": (12, 24, 0.0), "noise": (8, 24, 1.0)}
DAYS_BETWEEN_FAULTS, MOST_REPLAYS = 4, 40


class Fault(NamedTuple):
    kind: str
    tag: str
    start: int  # rows of the stream
    stop: int


class Plant:
    """A record, cut where the history ends."""

    def __init__(self, name: str, folder: Path) -> None:
        labelled = read_table([folder / "plants" / f"{name}.csv.gz"])
        assert labelled.times is not None
        self.table, self.times = replace(labelled, labels=None), labelled.times
        self.cut = self.row(self.times[0] + 24 * HOUR * HISTORY_DAYS.get(name, 28))
        self.stream = self.table.rows(self.cut)
        self.flagged = np.empty(0) if labelled.labels is None else np.flatnonzero(labelled.labels == FAULT) - self.cut
        self.weeks = np.isfinite(self.stream.values).any(axis=1).sum() * self.table.period / (7 * DAY)

    def row(self, time: Any) -> int:
        return int(np.searchsorted(self.times, time))

    def learn(self, settings: Sequence[str]) -> Model:
        run = train(self.table.rows(0, self.cut), load_config(None, ["detector=edge", "workers=1", *settings]))
        return model_of(build_pack(run).pack) if run.pick().deployable else run.pick().model

    def with_faults(self, rng: np.random.Generator) -> tuple[Table, list[Fault]]:
        """The stream with a simulated fault in one analog tag every few days."""
        values, faults, period = self.table.values.copy(), [], self.table.period
        analog = [len(np.unique(tag[np.isfinite(tag)])) > 20 for tag in values[: self.cut].T]
        every = DAYS_BETWEEN_FAULTS * 24 * HOUR
        for slot in np.arange(self.times[self.cut], self.times[-1] - every, every):
            kind, begin = str(rng.choice(list(FAULTS))), slot + np.timedelta64(int(rng.uniform() * DAY), "s")
            hours, fewest, size = FAULTS[kind]
            seconds = max(3600 * hours, fewest * period)
            start, stop = self.row(begin), self.row(begin + np.timedelta64(int(seconds), "s"))
            spreads = dict(self._lively(begin, start, stop, seconds / period, analog, kind))
            if not spreads:
                continue
            tag = int(rng.choice(list(spreads)))
            part = values[start:stop, tag]
            if kind == "stuck":
                part[:] = part[np.isfinite(part)][0]
            else:
                shape = {"drift": np.linspace(0, 1, len(part)), "noise": rng.normal(size=len(part))}.get(kind, 1)
                part += rng.choice([-1, 1]) * size * spreads[tag] * shape
            faults.append(Fault(kind, self.table.tags[tag], start - self.cut, stop - self.cut))
        return replace(self.stream, values=values[self.cut :]), faults

    def _lively(
        self, begin: Any, start: int, stop: int, rows: float, analog: Sequence[bool], kind: str
    ) -> Iterator[tuple[int, float]]:
        """The tags in which such a fault could show, each with its spread."""
        for tag in np.flatnonzero(analog):
            column = self.table.values[:, tag]
            before, during = (
                x[np.isfinite(x)] for x in (column[self.row(begin - 14 * 24 * HOUR) : start], column[start:stop])
            )
            if len(during) > 0.8 * rows and len(np.unique(before)) > 20:
                spread = float(np.ptp(np.quantile(before, [0.05, 0.95]))) / 3.3
                if spread > 0 and (kind != "stuck" or np.ptp(during) > 0.5 * spread):
                    yield int(tag), spread


def _names(scored: Scored, fault: Fault) -> bool:
    calls = (call for episode in scored.episodes for call in episode.calls)
    return any(
        fault.start <= row < fault.stop and tag is not None and scored.tags[tag].name == fault.tag for row, tag in calls
    )


def measure(plant: Plant, model: Model, seed: int, wanted: int) -> dict[str, float]:
    plain = model.score(plant.stream)
    calls = [row for row in plain.calls if not ((plant.flagged > row - 10) & (plant.flagged <= row)).any()]
    found: dict[str, list[bool]] = {kind: [] for kind in FAULTS}
    rng = np.random.default_rng(seed)
    for _ in range(MOST_REPLAYS):
        if sum(map(len, found.values())) >= wanted:
            break
        stream, faults = plant.with_faults(rng)
        scored = model.score(stream)
        for fault in faults:
            found[fault.kind] += [] if _names(plain, fault) else [_names(scored, fault)]
    return {
        "Calls a week": len(calls) / plant.weeks,
        "Notices a week": sum(not episode.calls for episode in plain.episodes) / plant.weeks,
        "% in alarm": 100 * float(plain.alarm.mean()),
        "% found": 100 * float(np.mean([hit for hits in found.values() for hit in hits])),
        **{kind: 100 * float(np.mean(hits)) for kind, hits in found.items()},
    }


def times_told(scored: Scored, tag: str) -> set[np.datetime64]:
    """When a call or a notice named `tag` first."""
    assert scored.table.times is not None
    told = [call for episode in scored.episodes for call in episode.calls or [(episode.start, episode.tags[0])]]
    return {scored.table.times[row] for row, i in told if i is not None and scored.tags[i].name.startswith(tag)}


def _first(times: set[np.datetime64], after: str) -> str:
    return str(min((time for time in times if time >= np.datetime64(after)), default="never"))[:16].replace("T", " ")


def known_faults(plants: Mapping[str, tuple[Plant, Model]]) -> list[list[str]]:
    rows = []
    for name, tag, after in (("wind_turbine", "HVTrafo", "2016-06-28"), ("sewage_works", "ras_ph", "2010-04-23")):
        if name in plants:
            plant, model = plants[name]
            rows.append([f"{name}, {tag}", after, _first(times_told(model.score(plant.stream), tag), after)])
    if "solar_field" in plants:
        plant, model = plants["solar_field"]
        for start in ("2017-05-01", "2017-09-01"):
            values, row2 = plant.stream.values.copy(), plant.table.tags.index("te_out_row2")
            days = (plant.times[plant.cut :] - np.datetime64(start)) / (24 * HOUR)
            values[:, row2] += 2 * np.nanstd(plant.table.values[: plant.cut, row2]) * np.clip(days / 30, 0, 1)
            ramp, untouched = (
                times_told(model.score(replace(plant.stream, values=each)), "te_out_row2")
                for each in (values, plant.stream.values)
            )
            told = _first(ramp - untouched, start)
            rows.append(["solar_field, a simulated ramp of 2σ over 30 days", start, told])
    return rows


def _run(args: Namespace) -> None:
    names = args.plants or sorted(path.name.removesuffix(".csv.gz") for path in args.data.glob("plants/*.csv.gz"))
    if not names:
        raise InputError(f"{args.data} has no plants/*.csv.gz.")
    figures, plants = {}, {}
    for name in names:
        plant = Plant(name, args.data)
        plants[name] = plant, plant.learn(args.set)
        figures[name] = measure(*plants[name], args.seed, args.faults)
        print(name, *(f"{value:.1f}" for value in figures[name].values()), file=sys.stderr)
    keys = list(figures[names[0]])
    figures["mean"] = {key: float(np.mean([row[key] for row in figures.values()])) for key in keys}
    lines = [[name, *(f"{row[key]:.{int(i < 3)}f}" for i, key in enumerate(keys))] for name, row in figures.items()]
    print(
        markdown_table(["Plant", *keys], lines),
        markdown_table(["Fault", "Began", "Named"], known_faults(plants)),
        sep="\n\n",
    )


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser("python -m benchmarks.months", "A model left alone for months on real plants.")
    parser.add_argument("data", type=Path, metavar="DATA", help="the data folder")
    parser.add_argument("--plants", nargs="+", metavar="NAME")
    parser.add_argument("--seed", type=int, default=0, help="of the simulated faults")
    parser.add_argument("--faults", type=int, default=120, help="how many to simulate in each plant")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="such as detector=linear")
    return run_command(lambda: _run(parser.parse_args(argv)))


if __name__ == "__main__":
    sys.exit(main())
