"""A pack's self-test: a seeded stream, and the scores that the exporter got for its last samples."""

from array import array
from collections.abc import Iterator
from math import isnan

from edge.engines import Engine
from edge.errors import InputError
from edge.pack import SELF_TEST_SCORES, Pack
from edge.pack.pipeline import Pipeline
from edge.pack.seeded import seeded_word
from edge.threshold.alarm import AlarmState

SEED = 0x5E1F7E57
TOLERANCE = 1e-2  # of the larger of 1 and the score: room for another libm, but not for a wrong weight layout


def self_test_samples(pipeline: Pipeline) -> Iterator[list[float]]:
    """The warm-up and the scored samples. Value number i is centre + scale · (word i / 2³¹ − 1)."""
    width = len(pipeline.tags)
    for row in range(pipeline.warm_up + SELF_TEST_SCORES):
        yield [
            tag.centre + tag.scale * (seeded_word(SEED, row * width + i) / 2**31 - 1)
            for i, tag in enumerate(pipeline.tags)
        ]


def self_test_scores(pack: Pack, engine: Engine) -> tuple[float, ...]:
    """What `engine` scores on the self-test. It is left restarted, with its alarm state as it was."""
    state = engine.save()
    engine.load(AlarmState(pack.spot_state))
    engine.restart()
    out, scores = array("f", bytes(4 + 8 * len(pack.pipeline.tags))), []
    for sample in self_test_samples(pack.pipeline):
        engine.trace(array("d", sample), out)
        scores.append(out[0])
    result = tuple(score for score in scores if not isnan(score))
    engine.load(state)
    engine.restart()
    return result


def run_self_test(pack: Pack, engine: Engine) -> None:
    """Raise InputError unless `engine` reproduces the scores in `pack`."""
    for got, wanted in zip(self_test_scores(pack, engine), pack.self_test, strict=True):
        if not abs(got - wanted) <= TOLERANCE * max(1.0, abs(wanted)):
            raise InputError(
                f"the pack fails its self-test on the {engine.name} engine (score {got:.6g}, expected {wanted:.6g}). "
                "Export it again, or try another --engine."
            )
