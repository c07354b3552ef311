"""Translating a pack's networks to another format, and running each file against the reference before it is trusted."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from edge.engines.operations import Floats, Runner, compile_network
from edge.engines.reference import Scorer
from edge.engines.runtimes import attached_runners, file_stems
from edge.errors import InputError
from edge.pack import Pack
from edge.pack.network import Network
from edge.pack.pipeline import VALUE_LIMIT, Pipeline

TOLERANCE = 1e-3  # of the larger of 1 and the value
ROUNDING = 1e-5  # of the largest output beside it: float32 sums differ with their order
_SCORED_ROWS = 96
_FAULT_SIZES = (4, -30, 300)  # in standard deviations


def verified_files(pack: Pack, kind: str, translate: Callable[[Network, str], bytes]) -> dict[str, bytes]:
    """A file for each network, by name. Raises InputError unless the runtime for `kind` agrees with the reference."""
    pipeline = pack.pipeline
    networks = {f"{stem}.{kind}": net for stem, net in zip(file_stems(pipeline), pipeline.networks, strict=True)}
    files = {name: translate(network, name) for name, network in networks.items()}
    runners = attached_runners(replace(pack, attachments=files), kind)
    checked = [_checked(name, networks[name], runner) for name, runner in zip(files, runners, strict=True)]
    samples = _probe(pipeline)
    Scorer(pipeline, checked).trace(samples, np.empty((len(samples), pipeline.fuse[-1].cols), np.float32))
    return files


def _probe(pipeline: Pipeline) -> NDArray[np.float64]:
    """Noise around each tag's centre, then faults and missing values."""
    rng = np.random.default_rng(0)
    centre, scale = np.array([(tag.centre, tag.scale) for tag in pipeline.tags]).T
    values = rng.normal(0, 0.3, (pipeline.warm_up + _SCORED_ROWS, len(centre)))
    *faulty, gappy = np.array_split(values[-_SCORED_ROWS // 2 :], len(_FAULT_SIZES) + 1)
    for rows, size in zip(faulty, _FAULT_SIZES, strict=True):
        rows[:, rng.integers(len(centre))] += size
    gappy[::2, 0] = np.nan
    samples: NDArray[np.float64] = centre + scale * values
    return samples


def _checked(name: str, network: Network, runner: Runner) -> Runner:
    """The reference's runner, which also tries `runner` on the same inputs."""
    reference = compile_network(network)

    def run(windows: Floats) -> Floats:
        wanted = reference(windows)
        ours, theirs = (_bounded(outputs) for outputs in (wanted[-_SCORED_ROWS:], runner(windows[-_SCORED_ROWS:])))
        allowed = TOLERANCE * np.maximum(np.abs(ours), 1) + ROUNDING * np.abs(ours).max(axis=1, keepdims=True)
        wrong = np.abs(ours - theirs) > allowed
        if wrong.any():
            raise InputError(
                f"{name} gives {theirs[wrong][0]:.6g} in its runtime where the model gives {ours[wrong][0]:.6g}. "
                "Upgrade the runtime, or export without this format."
            )
        return wanted

    return run


def _bounded(outputs: Floats) -> NDArray[np.float64]:
    return np.nan_to_num(outputs.astype(np.float64), nan=VALUE_LIMIT).clip(-VALUE_LIMIT, VALUE_LIMIT)
