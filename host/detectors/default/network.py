"""The default model as a pipeline."""

from collections.abc import Sequence
from math import log
from typing import NamedTuple

from edge.pack.pipeline import Band, Member, Pipeline, Tag
from host.detectors.default.residuals import Maps
from host.detectors.parts.graph import Graph, concat
from host.threshold.limits import rate_of

_BLAME_HALF_LIFE = 2.0


class Candidate(NamedTuple):
    """Another light detector, whose score counts as offset + gain · score."""

    name: str
    pipeline: Pipeline
    offset: float
    gain: float


def lower(tags: tuple[Tag, ...], maps: Maps, candidates: Sequence[Candidate] = (), rate: float = 1.0) -> Pipeline:
    """Each tag is expected where the others imply. The score is the logarithm of the whole forecast error's energy,
    smoothed at `rate`.
    """
    count = len(tags)
    members = (_member(count, maps, rate), *(member for other in candidates for member in other.pipeline.members))
    graph = Graph(1, sum(member.outputs for member in members) + count)
    row, place = graph.input, members[0].outputs
    implied, blame, score = row[:, count : 2 * count], row[:, 2 * count : 3 * count], row[:, 3 * count]
    present = row[:, -count:]
    for other in candidates:
        width = sum(member.outputs for member in other.pipeline.members)
        verdict = graph.inline(other.pipeline.fuse, concat([row[:, place : place + width], present], axis=1))
        score, place = score.maximum(verdict[:, 0] * other.gain + other.offset), place + width
    return Pipeline(tags, members, graph.finish(score, blame.square() * present, implied))


def _member(count: int, maps: Maps, rate: float) -> Member:
    graph = Graph(len(maps.forecast) // count + 1, count)
    level = graph.input[-1]
    error = level - graph.input[:-1].reshape(1, -1).dense(maps.forecast, maps.forecast_bias)
    innovation = error.dense(maps.isolate)
    network = graph.finish(
        level - innovation * maps.unit,  # the guess for a missing tag
        level - level.dense(maps.relate, maps.relate_bias),
        (innovation.square() + 1).log(),
        (error.dense(maps.whiten).square().sum(axis=1) + 1).log(),
    )
    return Member(
        tuple(range(count)),
        network,
        (Band(2 * count), Band(count, rate_of(_BLAME_HALF_LIFE)), Band(1, rate, log(count + 1))),
    )
