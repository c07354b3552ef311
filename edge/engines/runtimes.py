"""The onnx and tflite engines: the NumPy engine, with a pack's attached networks run by another runtime."""

from collections.abc import Callable
from typing import Any

import numpy as np

from edge.engines.operations import Floats, Runner
from edge.errors import InputError
from edge.pack import Pack
from edge.pack.network import Network
from edge.pack.pipeline import Pipeline

INPUT, OUTPUT = "input", "output"
Session = Callable[[Floats], Floats]  # one input (rows, cols) → its output (1, outputs)


def file_stems(pipeline: Pipeline) -> list[str]:
    """The name of each of `pipeline.networks` as a file, before its suffix."""
    return [*(f"member-{number + 1}" for number in range(len(pipeline.members))), "fuse"]


def onnx_session(content: bytes) -> Session:
    """An ONNX file in onnxruntime, on one thread."""
    try:
        import onnxruntime
    except ImportError as error:
        raise InputError('the onnx engine needs onnxruntime. Install it with pip install ".[onnx]".') from error
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4  # failures arrive as exceptions
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])

    def run(window: Floats) -> Floats:
        output: Floats = session.run([OUTPUT], {INPUT: window})[0]
        return output

    return run


def _interpreter_class() -> Any:
    try:
        from ai_edge_litert.interpreter import Interpreter
    except ImportError:
        try:
            from tflite_runtime.interpreter import Interpreter
        except ImportError as error:
            raise InputError('the tflite engine needs LiteRT. Install it with pip install ".[tflite]".') from error
    return Interpreter


def tflite_session(content: bytes) -> Session:
    """A TFLite file in LiteRT, or else in tflite-runtime, on one thread."""
    interpreter = _interpreter_class()(model_content=content, num_threads=1)
    interpreter.allocate_tensors()
    source, sink = interpreter.get_input_details()[0]["index"], interpreter.get_output_details()[0]["index"]

    def run(window: Floats) -> Floats:
        interpreter.set_tensor(source, window)
        interpreter.invoke()
        output: Floats = interpreter.get_tensor(sink)
        return output

    return run


def attached_runners(pack: Pack, kind: str) -> list[Runner]:
    """A runner for each of the pack's networks, from its attachments of `kind`: "onnx" or "tflite"."""
    names = [f"{stem}.{kind}" for stem in file_stems(pack.pipeline)]
    if not set(names) <= pack.attachments.keys():
        raise InputError(f"this pack holds no {kind} networks. Make it with plantwatch pack --{kind} DIR.")
    open_session = onnx_session if kind == "onnx" else tflite_session
    runners = []
    for name, network in zip(names, pack.pipeline.networks, strict=True):
        try:
            runners.append(_runner(open_session(pack.attachments[name]), network))
        except InputError:
            raise
        except Exception as error:  # onnxruntime's errors share no other base
            cause = str(error).strip().partition("\n")[0]
            raise InputError(f"{name} does not run here ({cause}). Try another --engine.") from error
    return runners


def _runner(session: Session, network: Network) -> Runner:
    if session(np.zeros(network[0].shape, np.float32)).shape != network[-1].shape:
        raise ValueError("its output has the wrong shape")
    return lambda windows: np.concatenate([session(np.ascontiguousarray(window)) for window in windows])
