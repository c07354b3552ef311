"""How a fault in one tag shows in the residuals of the others, measured on the model itself."""

import numpy as np

from edge.engines import open_engine
from edge.pack.cost import bare_pack
from edge.pack.pipeline import Pipeline
from host.data.history import Floats, History
from host.detectors.parts.tracing import blank_trace

_LEAST_OWN = 0.2  # a model that follows more of a tag's own offset says too little about it to correct others by


def measure_coupling(pipeline: Pipeline, history: History, memory: int) -> Floats:
    """[from, to]: what a lasting offset of one spread in a tag adds to each residual, for each unit of its own."""
    count, engine = len(history.tags), open_engine(bare_pack(pipeline))
    centre, scale = np.array([(tag.centre, tag.scale) for tag in history.tags]).T
    first = history.stretches[-1][0]
    rows = history.values[
        np.minimum(first + np.arange(pipeline.warm_up + min(2 * memory, 20)), history.stretches[-1][1] - 1)
    ]
    out, trace = blank_trace(len(rows), count)

    def residuals(offsets: Floats) -> Floats:
        engine.restart()
        engine.trace(centre + scale * (rows + offsets), out)
        last: Floats = rows[-1] + offsets - trace.expected[-1]
        return last

    coupling = np.array([residuals(offset) for offset in np.eye(count, dtype=np.float32)]) - residuals(
        np.zeros(count, np.float32)
    )
    own = np.diag(coupling)[:, None]
    coupling = np.where(own > _LEAST_OWN, np.clip(coupling / np.maximum(own, _LEAST_OWN), -1e3, 1e3), 0)
    np.fill_diagonal(coupling, 1)
    return coupling.astype(np.float32)
