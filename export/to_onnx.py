"""A pack's networks as ONNX files."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from onnx import NodeProto, TensorProto, checker, helper, numpy_helper

from edge.engines.operations import dense_parts
from edge.engines.runtimes import INPUT, OUTPUT
from edge.pack import Pack
from edge.pack.network import DENSE_OPS, Network, Node, Op
from export.verify import verified_files

OPSET, IR_VERSION = 13, 7  # old enough for the runtimes that gateways ship with
_PLAIN = {
    Op.RELU: "Relu",
    Op.TANH: "Tanh",
    Op.SIGMOID: "Sigmoid",
    Op.EXP: "Exp",
    Op.LOG: "Log",
    Op.SQRT: "Sqrt",
    Op.ABS: "Abs",
    Op.COS: "Cos",
    Op.ADD: "Add",
    Op.SUB: "Sub",
    Op.MUL: "Mul",
    Op.DIV: "Div",
    Op.MIN: "Min",
    Op.MAX: "Max",
    Op.TRANSPOSE: "Transpose",
}


def onnx_files(pack: Pack) -> dict[str, bytes]:
    """One file for each network, by name. Each has been run in onnxruntime and compared with the reference."""
    return verified_files(pack, "onnx", to_onnx)


def to_onnx(network: Network, name: str) -> bytes:
    """`network` as an ONNX model."""
    builder = _Builder()
    values = [INPUT]
    for node in network[1:]:
        values.append(_translate(builder, node, [values[i] for i in node.operands], network[node.a].cols))
    graph = helper.make_graph(
        [*builder.nodes, helper.make_node("Identity", [values[-1]], [OUTPUT])],
        name,
        [helper.make_tensor_value_info(INPUT, TensorProto.FLOAT, network[0].shape)],
        [helper.make_tensor_value_info(OUTPUT, TensorProto.FLOAT, network[-1].shape)],
        builder.constants,
    )
    opsets = [helper.make_opsetid("", OPSET)]
    model = helper.make_model(graph, producer_name="plantwatch", opset_imports=opsets, ir_version=IR_VERSION)
    checker.check_model(model, full_check=True)
    content: bytes = model.SerializeToString()
    return content


class _Builder:
    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []

    def constant(self, values: ArrayLike, dtype: Any = np.int64) -> str:
        name = f"c{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(np.asarray(values, dtype), name))
        return name

    def add(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"v{len(self.nodes)}"
        outputs = [name, f"{name}_order"] if operator == "TopK" else [name]
        self.nodes.append(helper.make_node(operator, inputs, outputs, **attributes))
        return name


def _dense(to: _Builder, node: Node, operand: str, inputs: int) -> str:
    stored, scale, bias = dense_parts(node, inputs)
    weights = to.constant(stored, stored.dtype)
    if stored.dtype == np.int8:
        # Not DequantizeLinear, which invites a runtime to quantize the activations too, and so to clip the faults.
        weights = to.add("Mul", to.add("Cast", weights, to=TensorProto.FLOAT), to.constant(scale, np.float32))
    return to.add("Gemm", operand, weights, to.constant(bias, np.float32))


def _translate(to: _Builder, node: Node, operands: list[str], inputs: int) -> str:
    if node.op in DENSE_OPS:
        return _dense(to, node, operands[0], inputs)
    match node.op:
        case Op.CONSTANT:
            return to.constant(np.frombuffer(node.data, "<f4").reshape(node.shape), np.float32)
        case Op.SQUARE:
            return to.add("Mul", *operands, *operands)
        case Op.SLICE:
            corner = np.array([node.arg0, node.arg1])
            return to.add("Slice", *operands, to.constant(corner), to.constant(corner + node.shape))
        case Op.GATHER:
            return to.add("Gather", *operands, to.constant(np.frombuffer(node.data, "<u4"), np.int32), axis=1)
        case Op.CONCAT:
            return to.add("Concat", *operands, axis=node.arg0)
        case Op.RESHAPE:
            return to.add("Reshape", *operands, to.constant(node.shape))
        case Op.SUM:
            return to.add("ReduceSum", *operands, to.constant([node.arg0]))
        case Op.LOWEST | Op.HIGHEST:
            return to.add("ReduceMin" if node.op is Op.LOWEST else "ReduceMax", *operands, axes=[node.arg0])
        case Op.SORT:
            return to.add("TopK", *operands, to.constant([node.rows]), axis=0, largest=0)
    return to.add(_PLAIN[node.op], *operands)
