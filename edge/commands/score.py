"""`edge-agent score`: a file through the engine, one sample at a time, exactly as the agent would stream it."""

from itertools import chain, islice
from typing import TextIO

from edge.agent.loaded import LoadedPack
from edge.tabular.replay import read_samples
from edge.tabular.scorecsv import ScoreWriter
from edge.timing import cross_gap


def score_file(model: LoadedPack, path: str, out: TextIO) -> None:
    pack, engine = model.pack, model.engine
    samples = read_samples(path, pack.pipeline.names, pack.period, pack.about.get("units"))
    first = list(islice(samples, 1))  # a file that cannot be read must fail before the header is printed
    writer = ScoreWriter(out, pack.pipeline.names)
    last = None
    for time, values in chain(first, samples):
        if time and last:
            cross_gap(engine, (time - last).total_seconds(), pack.period)
        last = time
        verdict = engine.step(values)
        writer.write(time, verdict.score, verdict.threshold, engine.explain()[0] if verdict.alarm else None)
