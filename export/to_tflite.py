"""A pack's networks as TFLite files."""

import numpy as np

from edge.engines.operations import dense_parts
from edge.pack import Pack
from edge.pack.network import DENSE_OPS, Network, Node, Op
from export.tflite_builder import TfliteBuilder
from export.verify import verified_files

# The operator, and the name of its table of options if it must have one.
_PLAIN = {
    Op.RELU: ("RELU", ""),
    Op.TANH: ("TANH", ""),
    Op.SIGMOID: ("LOGISTIC", ""),
    Op.EXP: ("EXP", ""),
    Op.LOG: ("LOG", ""),
    Op.SQRT: ("SQRT", ""),
    Op.ABS: ("ABS", ""),
    Op.SQUARE: ("SQUARE", ""),
    Op.COS: ("COS", ""),
    Op.ADD: ("ADD", "Add"),
    Op.SUB: ("SUB", "Sub"),
    Op.MUL: ("MUL", "Mul"),
    Op.DIV: ("DIV", "Div"),
    Op.MIN: ("MINIMUM", ""),
    Op.MAX: ("MAXIMUM", ""),
}
_REDUCERS = {Op.SUM: "SUM", Op.LOWEST: "REDUCE_MIN", Op.HIGHEST: "REDUCE_MAX"}


def tflite_files(pack: Pack) -> dict[str, bytes]:
    """One file for each network, by name. Each has been run in LiteRT and compared with the reference."""
    return verified_files(pack, "tflite", to_tflite)


def to_tflite(network: Network, name: str) -> bytes:
    """`network` as a TFLite model."""
    builder = TfliteBuilder()
    values = [builder.tensor(network[0].shape)]
    for node in network[1:]:
        values.append(_translate(builder, node, [values[i] for i in node.operands], network[node.a].cols))
    if not network[-1].operands:  # the output must be the result of an operator
        values.append(_translate(builder, Node(Op.RESHAPE, *network[-1].shape), values[-1:], 0))
    return builder.finish(name, values[0], values[-1])


def _dense(to: TfliteBuilder, node: Node, operand: int, inputs: int) -> int:
    stored, scale, bias = dense_parts(node, inputs)
    if stored.dtype != np.int8:
        parts = [operand, to.constant(stored.T), to.constant(bias)]
        return to.operator("FULLY_CONNECTED", parts, [to.tensor(node.shape)], "FullyConnected")
    # The scales are applied afterwards: with one for each channel on the weights, some runtimes are silently wrong.
    weights = to.operator("DEQUANTIZE", [to.constant(stored.T, (1.0, 0))], [to.tensor(stored.T.shape)], version=2)
    parts = [operand, weights, to.constant(np.zeros_like(bias))]
    sums = to.operator("FULLY_CONNECTED", parts, [to.tensor(node.shape)], "FullyConnected")
    scaled = to.operator("MUL", [sums, to.constant(scale)], [to.tensor(node.shape)], "Mul")
    return to.operator("ADD", [scaled, to.constant(bias)], [to.tensor(node.shape)], "Add")


def _transpose(to: TfliteBuilder, operand: int, shape: tuple[int, int]) -> int:
    return to.operator("TRANSPOSE", [operand, to.integers([1, 0])], [to.tensor(shape)])


def _sort(to: TfliteBuilder, node: Node, operand: int) -> int:
    """TOPK_V2 sorts rows, and downwards."""
    across = (node.cols, node.rows)
    negated = to.operator("NEG", [_transpose(to, operand, across)], [to.tensor(across)])
    ordered = to.operator("TOPK_V2", [negated, to.integers(node.rows)], [to.tensor(across), to.tensor(across, "int32")])
    return _transpose(to, to.operator("NEG", [ordered], [to.tensor(across)]), node.shape)


def _translate(to: TfliteBuilder, node: Node, operands: list[int], inputs: int) -> int:
    if node.op is Op.CONSTANT:
        return to.constant(np.frombuffer(node.data, "<f4").reshape(node.shape))
    if node.op in DENSE_OPS:
        return _dense(to, node, operands[0], inputs)
    if node.op is Op.SORT:
        return _sort(to, node, operands[0])
    if node.op is Op.TRANSPOSE:
        return _transpose(to, operands[0], node.shape)
    result = [to.tensor(node.shape)]
    if node.op in _REDUCERS:
        return to.operator(_REDUCERS[node.op], [*operands, to.integers([node.arg0])], result, "Reducer", keepDims=True)
    match node.op:
        case Op.SLICE:
            return to.operator(
                "SLICE", [*operands, to.integers([node.arg0, node.arg1]), to.integers(node.shape)], result
            )
        case Op.GATHER:
            columns = to.integers(np.frombuffer(node.data, "<u4"))
            return to.operator("GATHER", [*operands, columns], result, "Gather", axis=1)
        case Op.CONCAT:
            return to.operator("CONCATENATION", operands, result, "Concatenation", axis=node.arg0)
        case Op.RESHAPE:
            return to.operator("RESHAPE", [*operands, to.integers(node.shape)], result)
    name, options = _PLAIN[node.op]
    return to.operator(name, operands, result, options)
