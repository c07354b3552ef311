"""The demo plant: a seeded simulation of a water works in four stages. Every figure from it is a simulated one.

1 intake: MV101 fills a tank (LIT101), and P101 pumps it on.      2 dosing: P201 and P202 add salt and acid.
3 filtration: P301 drives a filter that clogs and is backwashed.  4 supply: P401 follows the town's demand.

Levels are in mm and flows in m³/h. The controllers act on what the sensors say, so a lying sensor moves the plant.
"""

from dataclasses import dataclass
from math import exp, pi, sin, sqrt
from typing import Literal

import numpy as np

from host.data.table import Table

PERIOD = 10.0
NORMAL_ROWS = 17_280  # two days
LABELLED_ROWS = 8_640
LABELLED_FILE = "demo.csv"  # where a run on this plant keeps the labelled day, to be replayed
_START = np.datetime64("2026-03-02T00:00:00", "us")
_DAY = 8_640

# Each tag's unit and its sensor's noise. Actuators report their state exactly.
_TAGS = {
    "FIT101": ("m³/h", 0.02),
    "LIT101": ("mm", 1.0),
    "MV101": ("", 0.0),
    "P101": ("", 0.0),
    "AIT101": ("NTU", 0.05),
    "FIT201": ("m³/h", 0.02),
    "AIT201": ("µS/cm", 0.8),
    "AIT202": ("pH", 0.01),
    "AIT203": ("mV", 1.5),
    "P201": ("", 0.0),
    "P202": ("", 0.0),
    "LIT301": ("mm", 1.0),
    "FIT301": ("m³/h", 0.02),
    "DPIT301": ("kPa", 0.15),
    "AIT301": ("NTU", 0.005),
    "P301": ("", 0.0),
    "MV301": ("", 0.0),
    "LIT401": ("mm", 1.0),
    "FIT401": ("m³/h", 0.015),
    "PIT401": ("kPa", 1.2),
    "SIT401": ("%", 0.2),
    "JIT401": ("kW", 0.01),
    "TIT401": ("°C", 0.08),
    "AIT401": ("µS/cm", 0.6),
}


@dataclass(frozen=True)
class Attack:
    """`amount` is a spoofed sensor's offset, the offset that a drift reaches, or a forced actuator's state."""

    kind: Literal["spoofed", "stuck", "drifting", "forced"]
    tag: str
    start: int
    stop: int
    amount: float = 0.0


ATTACKS = (
    Attack("spoofed", "FIT401", 700, 880, 0.35),
    Attack("stuck", "LIT301", 1900, 2080),
    Attack("forced", "MV101", 3100, 3400, 1.0),
    Attack("drifting", "PIT401", 4500, 4900, -40.0),
    Attack("forced", "P202", 5900, 6080, 1.0),
    Attack("spoofed", "DPIT301", 7300, 7480, 9.0),
)


def normal_period(seed: int = 0, rows: int = NORMAL_ROWS) -> Table:
    """Fault-free operation, with no labels."""
    return _simulate(np.random.default_rng([seed, 0]), 0, rows, ())


def labelled_period(seed: int = 0) -> Table:
    """The day after the normal period, with `ATTACKS`."""
    return _simulate(np.random.default_rng([seed, 1]), NORMAL_ROWS, LABELLED_ROWS, ATTACKS)


def _latch(state: float, reading: float, on: float, off: float) -> float:
    """On-off control with hysteresis: 1 from the set point `on`, 0 from the set point `off`."""
    position = (reading - off) / (on - off)
    return 1.0 if position >= 1 else 0.0 if position <= 0 else state


class _Works:
    """The true state of the plant."""

    def __init__(self) -> None:
        self.true = dict.fromkeys(_TAGS, 0.0)
        self.true.update(LIT101=650.0, LIT301=880.0, LIT401=900.0, TIT401=45.0)
        self.true.update(AIT101=4.0, AIT201=255.0, AIT202=7.2, AIT203=330.0, AIT401=255.0)
        self._clog = 0.0
        self._washing = 0
        self._demand = 0.0

    def control(self, read: dict[str, float]) -> None:
        true = self.true
        true["MV101"] = _latch(true["MV101"], read["LIT101"], on=500, off=800)
        true["P101"] = _latch(true["P101"], read["LIT301"], on=800, off=1000) * (read["LIT101"] > 250)
        true["P201"] = _latch(true["P201"], read["AIT201"], on=248, off=262) * true["P101"]
        true["P202"] = _latch(true["P202"], read["AIT202"], on=7.35, off=7.05) * true["P101"]
        self._washing = 8 if read["DPIT301"] > 38 and not self._washing else max(self._washing - 1, 0)
        true["MV301"] = float(self._washing > 0)
        wanted = _latch(true["P301"], read["LIT401"], on=800, off=1000)
        true["P301"] = wanted * (read["LIT301"] > 250 and not self._washing)

    def flow(self, row: int, shocks: list[float]) -> None:
        true = self.true
        self._demand = 0.98 * self._demand + 0.015 * shocks[0]
        true["AIT101"] += 0.02 * (4 - true["AIT101"]) + 0.06 * shocks[1]
        true["FIT101"] = 2.6 * true["MV101"]
        true["FIT201"] = 2.4 * true["P101"]
        true["FIT301"] = (2.25 - 0.1 * self._clog) * true["P301"]
        true["FIT401"] = (1.3 + 0.25 * sin(2 * pi * row / _DAY) + self._demand) * (true["LIT401"] > 50)
        for level, inflow, outflow in (
            ("LIT101", true["FIT101"], true["FIT201"]),
            ("LIT301", true["FIT201"], true["FIT301"] + 0.8 * true["MV301"]),
            ("LIT401", true["FIT301"], true["FIT401"]),
        ):
            true[level] = min(max(true[level] + 2.2 * (inflow - outflow), 0.0), 1200.0)

        mixing = 0.03 * true["P101"]
        true["AIT201"] += mixing * (230 - true["AIT201"]) + 1.6 * true["P201"]
        true["AIT202"] += mixing * (7.8 - true["AIT202"]) - 0.04 * true["P202"] * (1 - exp(5.5 - true["AIT202"]))
        true["AIT203"] += 0.3 * (330 - 55 * (true["AIT202"] - 7.2) - true["AIT203"])
        true["AIT401"] += 0.02 * true["P301"] * (true["AIT201"] - true["AIT401"])

        self._clog = self._clog * (1 - 0.45 * true["MV301"]) + 0.0007 * true["FIT301"] * true["AIT101"]
        true["DPIT301"] = 2 + true["FIT301"] * (8 + 9 * self._clog)
        true["AIT301"] += 0.2 * (0.05 + 0.02 * true["AIT101"] - true["AIT301"])

        true["PIT401"] = 320 - 22 * true["FIT401"] ** 2
        true["SIT401"] = 100 * sqrt((true["PIT401"] + 60 * true["FIT401"] ** 2) / 620)
        true["JIT401"] = 0.3 + true["FIT401"] * true["PIT401"] / 500
        true["TIT401"] += 0.05 * (25 + 19 * true["JIT401"] - true["TIT401"])


def _simulate(rng: np.random.Generator, first_row: int, rows: int, attacks: tuple[Attack, ...]) -> Table:
    settling = 600  # unrecorded rows, in which the plant forgets how it was started
    works = _Works()
    read = dict(works.true)
    values = np.empty((rows, len(_TAGS)))
    labels = np.zeros(rows, np.int8)
    spread = np.array([noise for _, noise in _TAGS.values()])
    for row in range(-settling, rows):
        active = [attack for attack in attacks if attack.start <= row < attack.stop]
        works.control(read)
        works.true.update({attack.tag: attack.amount for attack in active if attack.kind == "forced"})
        works.flow(first_row + row, rng.normal(size=2).tolist())
        before, noise = read, rng.normal(0, spread).tolist()
        read = {tag: works.true[tag] + error for tag, error in zip(_TAGS, noise, strict=True)}
        for attack in active:
            labels[row] = 1
            if attack.kind == "stuck":
                read[attack.tag] = before[attack.tag]
            elif attack.kind == "spoofed":
                read[attack.tag] += attack.amount
            elif attack.kind == "drifting":
                read[attack.tag] += attack.amount * (row - attack.start) / (attack.stop - attack.start)
        if row >= 0:
            values[row] = list(read.values())
    return Table(
        tuple(_TAGS),
        values.round(4) + 0.0,  # adding 0 turns −0 into 0
        _START + (first_row + np.arange(rows)) * np.timedelta64(round(PERIOD), "s"),
        labels if attacks else None,
        PERIOD,
        name="the demo plant (simulated)",
        units={tag: unit for tag, (unit, _) in _TAGS.items() if unit},
    )
