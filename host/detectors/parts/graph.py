"""Building a network with ordinary arithmetic.

>>> graph = Graph(rows=2, cols=3)
>>> change = graph.input[1] - graph.input[0]
>>> network = graph.finish(change.square().sum(axis=1).log())
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from edge.pack.network import Network, Node, Op, check_network


def _floats(values: ArrayLike) -> bytes:
    return np.ascontiguousarray(values, "<f4").tobytes()


class Graph:
    """A network under construction. Equal nodes are shared, and `finish` drops the unused ones."""

    def __init__(self, rows: int, cols: int) -> None:
        self._nodes: dict[Node, int] = {}
        self.input = self.add(Node(Op.INPUT, rows, cols))

    def add(self, node: Node) -> Value:
        return Value(self, self._nodes.setdefault(node, len(self._nodes)), node.rows, node.cols)

    def constant(self, values: ArrayLike) -> Value:
        """A number, a row or a matrix."""
        matrix = np.atleast_2d(np.asarray(values))
        return self.add(Node(Op.CONSTANT, matrix.shape[0], matrix.shape[1], data=_floats(matrix)))

    def inline(self, network: Network, argument: Value) -> Value:
        """The output of another network, run on `argument`."""
        values = [argument]
        for node in network[1:]:
            values.append(self.add(_renumbered(node, [values[i].index for i in node.operands])))
        return values[-1]

    def finish(self, *outputs: Value) -> Network:
        """The network whose output is `outputs`, each flattened, in one row."""
        last = concat([value.reshape(1, -1) for value in outputs], axis=1).index
        nodes = list(self._nodes)
        used = {0, last}
        for index in range(last, 0, -1):
            if index in used:
                used.update(nodes[index].operands)
        numbers = {old: new for new, old in enumerate(sorted(used))}
        network = tuple(_renumbered(nodes[old], [numbers[i] for i in nodes[old].operands]) for old in numbers)
        check_network(network)
        return network


def _renumbered(node: Node, operands: list[int]) -> Node:
    a, b = [*operands, 0, 0][:2]
    return replace(node, a=a, b=b)


@dataclass(frozen=True)
class Value:
    """A matrix in a graph. It always has two axes: indexing and reducing keep them."""

    graph: Graph
    index: int
    rows: int
    cols: int

    __array_ufunc__ = None  # so that `array * value` comes here and not to NumPy

    def _then(self, op: Op, rows: int, cols: int, arg0: int = 0, arg1: int = 0, data: bytes = b"") -> Value:
        return self.graph.add(Node(op, int(rows), int(cols), self.index, 0, int(arg0), int(arg1), data))

    def dense(self, weights: ArrayLike, bias: ArrayLike = 0.0) -> Value:
        """Each row times `weights` (cols, outputs), plus `bias`. The exporter may store the weights as int8."""
        matrix = np.asarray(weights)
        data = _floats(np.broadcast_to(bias, matrix.shape[1])) + _floats(matrix)
        return self._then(Op.DENSE, self.rows, matrix.shape[1], data=data)

    def seeded_dense(self, seed: int, outputs: int, gain: float) -> Value:
        """gain · ([row, 1] @ seeded_matrix(seed, cols + 1, outputs)), whose entries are −128 to 127."""
        return self._then(Op.DENSE_SEEDED, self.rows, outputs, seed, data=_floats(gain))

    def apply(self, op: Op) -> Value:
        """Any operation that keeps the shape, such as Op.TANH or Op.SORT."""
        return self._then(op, self.rows, self.cols)

    def relu(self) -> Value:
        return self.apply(Op.RELU)

    def exp(self) -> Value:
        return self.apply(Op.EXP)

    def log(self) -> Value:
        return self.apply(Op.LOG)

    def sqrt(self) -> Value:
        return self.apply(Op.SQRT)

    def square(self) -> Value:
        return self.apply(Op.SQUARE)

    def __abs__(self) -> Value:
        return self.apply(Op.ABS)

    def _with(self, op: Op, other: Value | ArrayLike, flip: bool = False) -> Value:
        second = other if isinstance(other, Value) else self.graph.constant(other)
        a, b = (second, self) if flip else (self, second)
        return self.graph.add(Node(op, max(a.rows, b.rows), max(a.cols, b.cols), a.index, b.index))

    def __add__(self, other: Value | ArrayLike) -> Value:
        return self._with(Op.ADD, other)

    def __sub__(self, other: Value | ArrayLike) -> Value:
        return self._with(Op.SUB, other)

    def __rsub__(self, other: ArrayLike) -> Value:
        return self._with(Op.SUB, other, flip=True)

    def __mul__(self, other: Value | ArrayLike) -> Value:
        return self._with(Op.MUL, other)

    def __truediv__(self, other: Value | ArrayLike) -> Value:
        return self._with(Op.DIV, other)

    def __rtruediv__(self, other: ArrayLike) -> Value:
        return self._with(Op.DIV, other, flip=True)

    __radd__ = __add__
    __rmul__ = __mul__

    def minimum(self, other: Value | ArrayLike) -> Value:
        return self._with(Op.MIN, other)

    def maximum(self, other: Value | ArrayLike) -> Value:
        return self._with(Op.MAX, other)

    def __getitem__(self, key: int | slice | tuple[int | slice, int | slice]) -> Value:
        down, across = key if isinstance(key, tuple) else (key, slice(None))
        rows, cols = _span(down, self.rows), _span(across, self.cols)
        if (len(rows), len(cols)) == (self.rows, self.cols):
            return self
        return self._then(Op.SLICE, len(rows), len(cols), rows.start, cols.start)

    def gather(self, columns: ArrayLike) -> Value:
        """These columns, in this order, repeats allowed."""
        picks = np.asarray(columns, "<u4")
        if np.array_equal(picks, picks[0] + np.arange(len(picks))):
            return self[:, int(picks[0]) : int(picks[-1]) + 1]
        return self._then(Op.GATHER, self.rows, len(picks), data=picks.tobytes())

    def reshape(self, rows: int, cols: int) -> Value:
        """The same values in row order; one side may be −1."""
        size = self.rows * self.cols
        shape = (size // cols if rows < 0 else rows, size // rows if cols < 0 else cols)
        return self if shape == (self.rows, self.cols) else self._then(Op.RESHAPE, *shape)

    def transpose(self) -> Value:
        if 1 in (self.rows, self.cols):
            return self.reshape(self.cols, self.rows)
        return self._then(Op.TRANSPOSE, self.cols, self.rows)

    def _reduce(self, op: Op, axis: int) -> Value:
        shape = (self.rows, 1) if axis else (1, self.cols)
        return self if shape == (self.rows, self.cols) else self._then(op, *shape, axis)

    def sum(self, axis: int) -> Value:
        return self._reduce(Op.SUM, axis)

    def mean(self, axis: int) -> Value:
        return self.sum(axis) * (1 / (self.cols if axis else self.rows))

    def min(self, axis: int) -> Value:
        return self._reduce(Op.LOWEST, axis)

    def max(self, axis: int) -> Value:
        return self._reduce(Op.HIGHEST, axis)


def _span(key: int | slice, length: int) -> range:
    picked = range(length)[key]
    span = range(picked, picked + 1) if isinstance(picked, int) else picked
    if span.step != 1:
        raise ValueError("a slice takes every element; use gather")
    return span


def concat(values: Sequence[Value], axis: int) -> Value:
    """`values` below each other (axis 0) or side by side (axis 1)."""

    def join(a: Value, b: Value) -> Value:
        shape = (a.rows, a.cols + b.cols) if axis else (a.rows + b.rows, a.cols)
        return a.graph.add(Node(Op.CONCAT, *shape, a.index, b.index, axis))

    if len(values) > 3:  # in halves, so that no value is copied more than a logarithmic number of times
        return join(concat(values[: len(values) // 2], axis), concat(values[len(values) // 2 :], axis))
    return reduce(join, values)
