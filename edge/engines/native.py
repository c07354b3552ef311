"""The native engine: the C core in edge/core, which needs no NumPy."""

import struct
from collections.abc import Sequence
from typing import Any

from edge.engines._core import Core
from edge.pack import HEAD, Pack, check_pack, encode_for_core, with_head
from edge.pack.cost import baseline_count
from edge.threshold.alarm import AlarmState, Verdict
from edge.threshold.spot import SpotState, check_spot

_STATE_MAGIC, _STATE_VERSION = b"PWST", 1
_STATE = struct.Struct("<16sdddII")  # model id, threshold, seen, shift, standing, peaks: see edge/core/pw_state.c


class NativeEngine:
    """See `edge.engines.Engine`."""

    name = "native"

    def __init__(self, pack: Pack) -> None:
        self._spot, self._model_id = pack.spot, pack.model_id.encode("ascii")
        self._baselines = baseline_count(pack.pipeline)
        try:
            self._core = Core(encode_for_core(pack))
        except (ValueError, struct.error):
            check_pack(pack)  # slower than the core's own check, but it says what is wrong
            raise

    def step(self, sample: Sequence[float]) -> Verdict:
        return tuple.__new__(Verdict, self._core.step(sample))  # Verdict(...) takes longer than a small model

    def explain(self) -> tuple[list[float], list[float]]:
        values = self._core.explain()
        return values[: len(values) // 2], values[len(values) // 2 :]

    def restart(self) -> None:
        self._core.restart()

    def save(self) -> AlarmState:
        content = self._core.save()
        _, threshold, seen, shift, standing, count = _STATE.unpack_from(content, HEAD.size)
        peaks = struct.unpack_from(f"<{count}f", content, HEAD.size + _STATE.size)
        baselines = struct.unpack_from(f"<{self._baselines}f", content, len(content) - 4 * self._baselines)
        return AlarmState(SpotState(threshold, seen, peaks), bool(standing), shift, baselines)

    def load(self, state: AlarmState) -> None:
        spot, count = state.spot, len(state.spot.peaks)
        check_spot(self._spot, spot)
        try:
            peaks = struct.pack(f"<{count}f{4 * (self._spot.capacity - count)}x", *spot.peaks)
            baselines = struct.pack(f"<{self._baselines}f", *(state.baselines or [0.0] * self._baselines))
            record = _STATE.pack(self._model_id, spot.threshold, spot.seen, state.shift, state.standing, count)
            self._core.load(with_head(_STATE_MAGIC, _STATE_VERSION, record + peaks + baselines))
        except (ValueError, OverflowError, struct.error) as error:
            raise ValueError("the threshold's state or the baselines do not suit the model") from error

    def trace(self, samples: Any, out: Any) -> None:
        self._core.trace(samples, out)
