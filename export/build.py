"""From a run to a pack: quantize, recalibrate on the quantized scores, and seal."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from edge.engines import open_engine
from edge.engines.selftest import self_test_scores
from edge.errors import InputError
from edge.pack import Pack, decode_pack, encode_pack
from edge.pack.pipeline import Pipeline
from export.fidelity import Comparison, Fidelity
from export.quantize import quantizable_layers, quantize
from host.model import lead_rows, trace_table
from host.run import Run, Trained
from host.threshold.calibration import Calibration, calibrate
from host.threshold.options import AlarmOptions

PRECISIONS = ("int8", "float32")


@dataclass(frozen=True)
class Built:
    """A pack, and what quantizing did to it."""

    pack: Pack
    fidelity: Fidelity
    int8_layers: int
    float_layers: int


def build_pack(run: Run, detector: str | None = None, precision: str = "int8") -> Built:
    """Pack one detector of `run`, by default the one that it recommends."""
    if precision not in PRECISIONS:
        raise InputError(f"precision must be int8 or float32, not {precision!r}.")
    trained = run.pick(detector)
    original = trained.model.scorer
    if not isinstance(original, Pipeline):
        light = ", ".join(name for name, other in run.trained.items() if other.deployable)
        remedy = f"These can be packed: {light}." if light else "Train one that can be packed: --detector edge."
        raise InputError(f"{trained.model.name} runs on the host only. {remedy}")

    comparison = Comparison(run, trained)
    layers = comparison.choose_layers(original) if precision == "int8" else []
    pipeline = quantize(original, layers)
    calibration = _recalibrate(run, trained, pipeline) if layers else trained.model.calibration
    about = {"detector": trained.model.name, "precision": precision, "target": run.config["target"]}
    about |= {"simulated": run.simulated, "units": run.normal.units}
    about |= {"trained": dict(run.origin)} if run.origin else {}
    about |= {"dial": calibration.dial} if calibration.dial else {}
    pack = replace(calibration.pack(pipeline, run.period), about=about)
    float_layers = len(quantizable_layers(original)) - len(layers)
    return Built(seal(pack), comparison.measure(pipeline), len(layers), float_layers)


def seal(pack: Pack) -> Pack:
    """`pack` as its file will hold it, with its model id and its self-test."""
    content = encode_pack(replace(pack, about={}, attachments={}))
    stored = decode_pack(encode_pack(pack))
    scores = self_test_scores(stored, open_engine(stored, "numpy"))
    return replace(stored, model_id=hashlib.sha256(content).hexdigest()[:12], self_test=scores)


def _recalibrate(run: Run, trained: Trained, quantized: Pipeline) -> Calibration:
    """Calibrate on the held-out scores, each moved by what quantizing does to that row.

    For a plain hold-out these are exactly the quantized model's scores. Cross-validated scores come from models that
    are gone, and this keeps them out of sample.
    """
    if trained.model.calibration.fixed or trained.model.calibration.watch:  # a watch's limits go on learning
        return trained.model.calibration
    first = max(int(np.isfinite(trained.held_out).argmax()) - lead_rows(quantized, trained.memory), 0)
    rows = run.normal.rows(first)
    before, after = (trace_table(model, run.tags, rows).score for model in (trained.model.scorer, quantized))
    scores = trained.held_out[first:] + np.nan_to_num(after - before)
    return calibrate(scores, AlarmOptions.parse(run.config["alarm"]), run.period, trained.memory)
