"""The default model as a pipeline: one member for all the views, the guests' members, and their fusion."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import sqrt

import numpy as np

from edge.pack.pipeline import Band, Member, Pipeline, Tag
from host.data.history import History
from host.data.table import DAY
from host.detectors.default.residuals import Maps
from host.detectors.default.stuck import STILL, Pace
from host.detectors.default.views import Noise, Scaled, evidence
from host.detectors.parts.graph import Graph, Value, concat
from host.detectors.parts.lowering import rate_of
from host.threshold.calibration import DEFAULT_RATE, SATURATION

_FOLLOW_TIME = 0.3  # a baseline's time constant, as a share of the history's length
_FOLLOW_GATE = 4.0  # the standard score from which a baseline holds still; thresholds start above it
_FOLLOW_REACH = 1.2  # standard scores of drift allowed for each step of √(a day / the history's length) beyond 1
_COUNTING_RATE = 1e-6  # a band this slow adds up its input
_BLAME_HALF_LIFE = 2.0
_BLAME_BY_SCORE, _BLAME_BY_SIZE = 0.75, 0.4
_BLAME_WHEN_STUCK = 1.5  # a stuck tag's deviation has no size, so its score counts for both
_STATE_EXCUSE = 10.0  # taken off the size of an on-off tag that is in the state which the others imply


@dataclass(frozen=True)
class Drift:
    """How fast and how far baselines follow. A history shorter than a day has not seen the plant warm up or cool."""

    rate: float
    reach: float

    @classmethod
    def allowed_by(cls, history: History) -> "Drift":
        day = DAY / history.period if history.period else 1 / DEFAULT_RATE
        reach = _FOLLOW_REACH * max(sqrt(day / len(history)) - 1, 0)
        return cls(1 / (_FOLLOW_TIME * len(history)) if reach else 0.0, reach)


@dataclass(frozen=True)
class Guest:
    """Another light detector, whose standard score is (score − centre) / spread."""

    name: str
    pipeline: Pipeline
    centre: float
    spread: float


@dataclass(frozen=True)
class Core:
    """What every choice of views shares."""

    tags: tuple[Tag, ...]
    lags: int
    maps: Maps
    noise: Noise
    stuck_pace: Pace
    drift: Drift
    relation: Scaled  # these two are unsmoothed: they measure how far off a single sample is
    level: Scaled


def lower(core: Core, views: Sequence[Scaled], guests: Sequence[Guest] = ()) -> Pipeline:
    """The score is the highest standard score of any view on any tag, or of any guest."""
    count = len(core.tags)
    per_tag = [scaled for scaled in views if scaled.view.kind != "joint"]
    joint = [scaled for scaled in views if scaled.view.kind == "joint"]
    member = _member(core, [*per_tag, *joint])
    members = (member, *(other for guest in guests for other in guest.pipeline.members))

    widths = [count, count, count, count, count * (1 + len(per_tag)), len(joint)]
    widths += [sum(other.outputs for other in guest.pipeline.members) for guest in guests]
    edges = [0, *accumulate(widths)]
    graph = Graph(1, edges[-1] + count)

    def part(number: int) -> Value:
        return graph.input[:, edges[number] : edges[number + 1]]

    present = graph.input[:, edges[-1] :]
    forecast, implied, distance, size = map(part, range(4))
    distance = abs(distance) * present
    by_tag = abs(part(4).reshape(-1, count)).max(axis=0) * present
    scores = [part(5)] if joint else []
    for number, guest in enumerate(guests, start=6):
        verdict = graph.inline(guest.pipeline.fuse, concat([part(number), present], axis=1))
        score = ((verdict[:, 0] - guest.centre) * (1 / guest.spread)).minimum(SATURATION)
        blame = verdict[:, 1 : 1 + count]
        by_tag = by_tag.maximum(blame / (blame.max(axis=1) + 1e-20) * score * present)
        scores.append(score)

    # Smoothed evidence saturates, so that an alarm clears soon after its fault. The sample's own distance has no
    # memory, and lets the score go on rising with the size of the fault.
    beyond = (distance.max(axis=1) * (1 / SATURATION)).maximum(1).log()
    score = concat([by_tag, *scores], axis=1).max(axis=1)
    score = score + beyond * (score * (1 / SATURATION))
    weight = (by_tag * _BLAME_BY_SCORE + size * _BLAME_BY_SIZE).maximum(part(4)[:, :count] * _BLAME_WHEN_STUCK)
    blame = (weight * present - (weight * present).max(axis=1)).exp() * present
    # A forecast follows a lasting offset, so a tag that is far from what the others imply is shown against that.
    off_relation = abs(part(4)[:, count : 2 * count])  # the first view is always the relation
    trust = (distance.maximum(off_relation) * (1 / _FOLLOW_GATE)).minimum(1).square()
    return Pipeline(core.tags, members, graph.finish(score, blame, forecast + trust * (implied - forecast)))


def _member(core: Core, views: Sequence[Scaled]) -> Member:
    maps, count = core.maps, len(core.tags)
    graph = Graph(core.lags + 1, count)
    level = graph.input[-1]
    error = level - graph.input[:-1].reshape(1, -1).dense(maps.forecast, maps.forecast_bias)
    surprise = error.dense(maps.isolate / core.noise.surprise)
    relation = level.dense(maps.relate, maps.relate_bias)
    energy = error.dense(maps.whiten).square().sum(axis=1)

    watched = level, relation, surprise, energy, core.noise.damping

    def standard(scaled: Scaled) -> Value:
        seen: Value = evidence(scaled.view.kind, *watched)
        return (seen - scaled.centre) * (1 / scaled.spread)

    off_relation, off_level = standard(core.relation), standard(core.level)
    size = evidence("unrest", *watched)
    size = size + ((abs(off_relation) + 1) * (abs(off_level) + 1)).log() * 2
    if core.noise.switch.any():
        quarter = np.where(core.noise.switch > 0, core.noise.switch / 4, 1)
        size = size - (1 - abs(relation) * (1 / quarter)).relu() * (_STATE_EXCUSE * (core.noise.switch > 0))
    # Any movement throws the count of still samples far below 0, where its band clips it.
    moved = (abs(level - graph.input[-2]) - STILL).relu() * (1e3 / STILL / _COUNTING_RATE)
    outputs = (
        level - surprise * (maps.unit * core.noise.surprise),
        level - relation,
        abs(off_relation).maximum(abs(off_level)),
        size,
        (level * core.stuck_pace.slope + core.stuck_pace.base) * (1 / _COUNTING_RATE) - moved,
        *map(standard, views),
    )
    bands = (
        Band(3 * count),
        Band(count, rate_of(_BLAME_HALF_LIFE)),
        Band(count, _COUNTING_RATE, low=0, high=SATURATION),
        *(_band(scaled, core.drift) for scaled in views),
    )
    return Member(tuple(range(count)), graph.finish(*outputs), bands)


def _band(scaled: Scaled, drift: Drift) -> Band:
    least = 0.0 if scaled.view.one_sided else -drift.reach
    return Band(len(scaled.centre), scaled.view.rate, 0.0, *scaled.bounds, drift.rate, _FOLLOW_GATE, least, drift.reach)
