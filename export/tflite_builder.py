"""Writing a TFLite flatbuffer through LiteRT's schema, without TensorFlow."""

from collections.abc import Sequence
from typing import Any

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema
from numpy.typing import ArrayLike, NDArray

from edge.engines.runtimes import INPUT, OUTPUT

Quantization = tuple[ArrayLike, int]  # one scale, or one for each row; and the zero point
_TYPES = {"float32": schema.TensorType.FLOAT32, "int8": schema.TensorType.INT8, "int32": schema.TensorType.INT32}
_BUFFER_ALIGNMENT = 16


class _AlignedBuffer:
    """The schema asks for aligned data, and microcontrollers need it, but its generated writer does not align."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    def Pack(self, builder: Any) -> Any:
        builder.Prep(_BUFFER_ALIGNMENT, len(self._data))
        data = builder.CreateByteVector(self._data)
        schema.BufferStart(builder)
        schema.BufferAddData(builder, data)
        return schema.BufferEnd(builder)


class TfliteBuilder:
    """Collects tensors, which go by their numbers, and operators."""

    def __init__(self) -> None:
        self._tensors: list[Any] = []
        self._operators: list[Any] = []
        self._codes: dict[tuple[int, int], int] = {}
        self._buffers: list[Any] = [schema.BufferT()]  # the first stands for no data

    def tensor(self, shape: Sequence[int], dtype: str = "float32", quantization: Quantization | None = None) -> int:
        tensor = schema.TensorT()
        tensor.name, tensor.shape, tensor.type = f"t{len(self._tensors)}", list(shape), _TYPES[dtype]
        if quantization:
            scales = np.atleast_1d(quantization[0]).tolist()
            tensor.quantization = schema.QuantizationParametersT()
            tensor.quantization.scale, tensor.quantization.zeroPoint = scales, [quantization[1]] * len(scales)
        self._tensors.append(tensor)
        return len(self._tensors) - 1

    def constant(self, values: NDArray[Any], quantization: Quantization | None = None) -> int:
        number = self.tensor(values.shape, values.dtype.name, quantization)
        self._tensors[number].buffer = len(self._buffers)
        self._buffers.append(_AlignedBuffer(values.tobytes()))
        return number

    def integers(self, values: ArrayLike) -> int:
        return self.constant(np.asarray(values).astype("<i4"))

    def operator(
        self,
        name: str,
        inputs: Sequence[int],
        outputs: Sequence[int],
        options: str = "",
        version: int = 1,
        **fields: Any,
    ) -> int:
        """Add the built-in operator `name`, with a table of `options` that holds `fields`. Returns its first output."""
        operator = schema.OperatorT()
        operator.opcodeIndex = self._codes.setdefault(
            (getattr(schema.BuiltinOperator, name), version), len(self._codes)
        )
        operator.inputs, operator.outputs = list(inputs), list(outputs)
        if options:
            operator.builtinOptionsType = getattr(schema.BuiltinOptions, f"{options}Options")
            operator.builtinOptions = getattr(schema, f"{options}OptionsT")()
            vars(operator.builtinOptions).update(fields)
        self._operators.append(operator)
        return outputs[0]

    def finish(self, name: str, source: int, sink: int) -> bytes:
        """The file, with these two tensors as its input and output."""
        self._tensors[source].name, self._tensors[sink].name = INPUT, OUTPUT
        graph = schema.SubGraphT()
        graph.name, graph.tensors, graph.operators = name, self._tensors, self._operators
        graph.inputs, graph.outputs = [source], [sink]
        model = schema.ModelT()
        model.version, model.description = 3, "plantwatch"
        model.subgraphs, model.buffers = [graph], self._buffers
        model.operatorCodes = [_operator_code(*key) for key in self._codes]
        builder = flatbuffers.Builder()
        builder.Finish(model.Pack(builder), file_identifier=b"TFL3")
        return bytes(builder.Output())


def _operator_code(number: int, version: int) -> Any:
    code = schema.OperatorCodeT()
    code.builtinCode, code.deprecatedBuiltinCode, code.version = number, min(number, 127), version
    return code
