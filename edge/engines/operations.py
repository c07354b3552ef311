"""The network operations in NumPy: the definition that every other engine is tested against."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.pack.network import DENSE_OPS, Network, Node, Op
from edge.pack.seeded import seeded_word

Floats = NDArray[np.float32]
Runner = Callable[[Floats], Floats]  # inputs (batch, rows, cols) → outputs (batch, cols)

_FUNCTIONS: dict[Op, Callable[..., Any]] = {
    Op.RELU: lambda a: np.maximum(a, 0),
    Op.TANH: np.tanh,
    Op.SIGMOID: lambda a: 1 / (1 + np.exp(-a)),
    Op.EXP: np.exp,
    Op.LOG: np.log,
    Op.SQRT: np.sqrt,
    Op.ABS: np.abs,
    Op.SQUARE: np.square,
    Op.COS: np.cos,
    Op.ADD: np.add,
    Op.SUB: np.subtract,
    Op.MUL: np.multiply,
    Op.DIV: np.divide,
    Op.MIN: np.minimum,
    Op.MAX: np.maximum,
    Op.TRANSPOSE: lambda a: a.transpose(0, 2, 1),
    Op.SORT: lambda a: np.sort(a, axis=1),
}


def seeded_matrix(seed: int, rows: int, cols: int) -> NDArray[np.int8]:
    """The (rows, cols) signed bytes that `seed` stands for."""
    words = seeded_word(seed, np.arange(rows * ((cols + 3) // 4), dtype=np.uint64))
    return words.astype("<u4").view(np.int8).reshape(rows, -1)[:, :cols]


def dense_parts(node: Node, inputs: int) -> tuple[NDArray[Any], Floats, Floats]:
    """Weights (inputs, cols; float32 or int8), scale and bias of a dense node, which gives x·weights × scale + bias."""
    if node.op is Op.DENSE_SEEDED:
        matrix = seeded_matrix(node.arg0, inputs + 1, node.cols)  # the last row is the bias
        gain = np.frombuffer(node.data, "<f4").repeat(node.cols)
        return matrix[:-1], gain, gain * matrix[-1]
    bias = np.frombuffer(node.data, "<f4", node.cols)
    if node.op is Op.DENSE:
        weights = np.frombuffer(node.data, "<f4", offset=4 * node.cols)
        return weights.reshape(inputs, -1), np.ones(node.cols, np.float32), bias
    scale = np.frombuffer(node.data, "<f4", node.cols, offset=4 * node.cols)
    return np.frombuffer(node.data, np.int8, offset=8 * node.cols).reshape(inputs, -1), scale, bias


def compile_network(network: Network) -> Runner:
    """A function that runs `network` on a batch of inputs."""
    last_reader = {operand: index for index, node in enumerate(network) for operand in node.operands}
    with np.errstate(all="ignore"):
        steps = [
            (_step(node, network[node.a].cols), node.operands, [i for i in node.operands if last_reader[i] == index])
            for index, node in enumerate(network[1:], start=1)
        ]

    def run(inputs: Floats) -> Floats:
        values: list[Any] = [inputs]
        with np.errstate(all="ignore"):
            for step, operands, finished in steps:
                values.append(step(*[values[i] for i in operands]))
                for i in finished:
                    values[i] = None
        return _with_batch(values[-1], len(inputs))[:, 0]

    return run


def _with_batch(value: Floats, batch: int) -> Floats:
    """A value made of constants alone has a batch of one."""
    return value if len(value) == batch else np.broadcast_to(value, (batch, *value.shape[1:]))


def _step(node: Node, inputs: int) -> Callable[..., Any]:
    rows, cols, axis = node.rows, node.cols, node.arg0 + 1
    if node.op in DENSE_OPS:
        stored, scale, bias = dense_parts(node, inputs)
        # Sums run in float64, so that a row's result does not depend on how many rows BLAS was given with it.
        weights = stored * scale.astype(np.float64)
        return lambda a: (a.reshape(-1, inputs) @ weights + bias).astype(np.float32).reshape(-1, rows, cols)
    match node.op:
        case Op.CONSTANT:
            constant = np.frombuffer(node.data, "<f4").reshape(1, rows, cols)
            return lambda: constant
        case Op.SLICE:
            return lambda a: a[:, node.arg0 : node.arg0 + rows, node.arg1 : node.arg1 + cols]
        case Op.GATHER:
            columns = np.frombuffer(node.data, "<u4").astype(np.intp)
            return lambda a: a[:, :, columns]
        case Op.CONCAT:
            return lambda *parts: np.concatenate([_with_batch(x, max(map(len, parts))) for x in parts], axis)
        case Op.RESHAPE:
            return lambda a: a.reshape(-1, rows, cols)
        case Op.SUM:
            return lambda a: a.sum(axis, np.float64, keepdims=True).astype(np.float32)
        case Op.LOWEST:
            return lambda a: a.min(axis, keepdims=True)
        case Op.HIGHEST:
            return lambda a: a.max(axis, keepdims=True)
    return _FUNCTIONS[node.op]
