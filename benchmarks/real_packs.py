"""Packs of every light detector, trained on the public data, for the benchmarks of the engines."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.datasets import load_cases
from edge.errors import InputError
from edge.pack import Pack, encode_pack, read_pack
from edge.usage import Parser
from export.build import build_pack
from host.config import make_config
from host.data.table import Table
from host.detectors import NAMES, detector_class
from host.training import train

# For each plant, the set that unsupervised detectors train on, and the one for supervised ones if there is any.
_SETS = {"skab": ("skab-supervised", "skab-supervised"), "tep": ("tep", "tep-supervised"), "3w": ("3w", None)}


@dataclass(frozen=True)
class Subject:
    """A pack, and test rows with faults that it has not seen."""

    plant: str
    target: str
    detector: str
    pack: Pack
    test: Table


def light_detectors() -> list[str]:
    return [name for name in NAMES if detector_class(name).deployable]


def parser_for(module: str, description: str) -> Parser:
    """A parser with the arguments of `subjects`."""
    parser = Parser(f"python -m benchmarks.{module}", description)
    parser.add_argument("data", type=Path, help="the data folder")
    parser.add_argument("--detector", nargs="+", default=light_detectors(), metavar="NAME")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="store the packs here, and use those already stored")
    return parser


def subjects(
    data: Path, plants: Sequence[tuple[str, str]], detectors: Sequence[str], keep: Path | None = None
) -> Iterator[Subject]:
    """Each detector for each pair of a plant and a target."""
    for plant, target in plants:
        for detector in detectors:
            if not (set_name := _SETS[plant][detector_class(detector).supervised]):
                continue
            case = load_cases(set_name, data)[0]
            path = keep and keep / f"{plant}.{target}.{detector}.pack"
            if path and path.is_file():
                pack = read_pack(path)
            else:
                print(f"training {detector} on {plant} for {target}", file=sys.stderr)
                config = make_config({"detector": detector, "target": target, "workers": 1})
                try:
                    pack = build_pack(train(case.train, config), detector).pack
                except InputError as error:
                    print(f"left out: {error}", file=sys.stderr)
                    continue
                if path:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(encode_pack(pack))
            yield Subject(plant, target, detector, pack, case.test.select(pack.pipeline.names))
