"""A network: a stateless graph over a closed set of operations on float32 matrices.

Node 0 is the input and the last node, a single row, is the output. A node reads earlier nodes only.
"""

from dataclasses import dataclass
from enum import IntEnum
from struct import iter_unpack

MAX_NODES = 65_535
MAX_ROWS = 65_535
MAX_CELLS = 1 << 24


class Op(IntEnum):
    """The operations. Their numbers are part of the pack format."""

    INPUT = 0
    CONSTANT = 1  # data: float32[rows][cols]
    # Each row of a times a matrix, plus a bias.
    DENSE = 2  # data: bias float32[cols], weights float32[a.cols][cols]
    DENSE_INT8 = 3  # data: bias float32[cols], scale float32[cols], weights int8[a.cols][cols]
    DENSE_SEEDED = 4  # arg0: seed; data: gain float32. Weights and bias come from edge.pack.seeded.
    # Element by element, on a.
    RELU = 10
    TANH = 11
    SIGMOID = 12
    EXP = 13
    LOG = 14
    SQRT = 15
    ABS = 16
    SQUARE = 17
    COS = 18
    # Element by element, on a and b. A side with one row or one column is repeated to fit.
    ADD = 20
    SUB = 21
    MUL = 22
    DIV = 23
    MIN = 24
    MAX = 25
    # Moving values.
    SLICE = 30  # arg0, arg1: first row and first column of a
    GATHER = 31  # data: uint32[cols], the columns of a to take
    CONCAT = 32  # arg0: axis; 0 puts b below a, 1 puts it to the right
    RESHAPE = 33
    TRANSPOSE = 34
    # Statistics of a along the axis arg0: 0 leaves one row, 1 leaves one column.
    SUM = 40
    LOWEST = 41
    HIGHEST = 42
    SORT = 43  # each column of a, ascending


DENSE_OPS = frozenset({Op.DENSE, Op.DENSE_INT8, Op.DENSE_SEEDED})
UNARY_OPS = frozenset(op for op in Op if Op.RELU <= op <= Op.COS)
BINARY_OPS = frozenset(op for op in Op if Op.ADD <= op <= Op.MAX)
REDUCE_OPS = frozenset({Op.SUM, Op.LOWEST, Op.HIGHEST})
IN_PLACE_OPS = UNARY_OPS | BINARY_OPS | {Op.RESHAPE, Op.SORT}


@dataclass(frozen=True, slots=True)
class Node:
    """One operation. `rows` and `cols` are the shape of its result; `a` and `b` number its operands."""

    op: Op
    rows: int
    cols: int
    a: int = 0
    b: int = 0
    arg0: int = 0
    arg1: int = 0
    data: bytes = b""

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.cols

    @property
    def size(self) -> int:
        return self.rows * self.cols

    @property
    def operands(self) -> tuple[int, ...]:
        if self.op in (Op.INPUT, Op.CONSTANT):
            return ()
        return (self.a, self.b) if self.op in BINARY_OPS or self.op is Op.CONCAT else (self.a,)


Network = tuple[Node, ...]


def data_size(node: Node, inputs: int) -> int:
    """Bytes of data that `node` carries, when its operand has `inputs` columns."""
    return {
        Op.CONSTANT: 4 * node.size,
        Op.DENSE: 4 * node.cols * (1 + inputs),
        Op.DENSE_INT8: node.cols * (8 + inputs),
        Op.DENSE_SEEDED: 4,
        Op.GATHER: 4 * node.cols,
    }.get(node.op, 0)


def check_network(network: Network) -> None:
    """Raise ValueError unless every node's operands, shape and data agree."""
    if not 0 < len(network) <= MAX_NODES or network[0].op is not Op.INPUT or network[-1].rows != 1:
        raise ValueError("a network must start with its input and end in one row")
    for index, node in enumerate(network):
        if not (0 < node.rows <= MAX_ROWS and 0 < node.size <= MAX_CELLS):
            raise ValueError(f"node {index} is empty or too large")
        if max(node.a, node.b) >= max(index, 1) or (node.op is Op.INPUT and index):
            raise ValueError(f"node {index} reads a value that does not exist yet")
        a, b = network[node.a], network[node.b]
        if len(node.data) != data_size(node, a.cols) or not _shape_fits(node, a, b):
            raise ValueError(f"node {index} ({node.op.name}) does not fit its operands")


def _shape_fits(node: Node, a: Node, b: Node) -> bool:
    if node.op in DENSE_OPS:
        return node.rows == a.rows and a.cols * node.cols <= MAX_CELLS
    if node.op in UNARY_OPS or node.op is Op.SORT:
        return node.shape == a.shape
    if node.op in BINARY_OPS:
        return all(max(x, y) == n and min(x, y) in (1, n) for n, x, y in zip(node.shape, a.shape, b.shape, strict=True))
    if node.op in REDUCE_OPS:
        return (node.arg0, node.shape) in ((0, (1, a.cols)), (1, (a.rows, 1)))
    match node.op:
        case Op.SLICE:
            return node.arg0 + node.rows <= a.rows and node.arg1 + node.cols <= a.cols
        case Op.GATHER:
            return node.rows == a.rows and all(column < a.cols for (column,) in iter_unpack("<I", node.data))
        case Op.CONCAT if node.arg0 == 0:
            return a.cols == b.cols and node.shape == (a.rows + b.rows, a.cols)
        case Op.CONCAT:
            return node.arg0 == 1 and a.rows == b.rows and node.shape == (a.rows, a.cols + b.cols)
        case Op.RESHAPE:
            return node.size == a.size
        case Op.TRANSPOSE:
            return node.shape == (a.cols, a.rows)
    return True


def count_operations(network: Network) -> int:
    """Arithmetic in one run: a multiply-add counts once, and so does each element that another operation handles."""
    total = 0
    for node in network:
        if node.op in DENSE_OPS:
            total += node.size * network[node.a].cols
        elif node.op is Op.SORT:
            total += node.size * node.rows
        elif node.operands:
            total += network[node.a].size if node.op in REDUCE_OPS else node.size
    return total


def plan_scratch(network: Network) -> tuple[list[int], int]:
    """Where each node's result lives in the scratch memory, and the scratch size, both in floats.

    Constants are read from the pack and take no room. An operation works in place when it is its operand's last reader.
    """
    last_reader = {operand: index for index, node in enumerate(network) for operand in node.operands}
    places = [0] * len(network)
    live: set[int] = set()
    size = 0
    for index, node in enumerate(network):
        if node.op is Op.CONSTANT:
            continue
        dying = [i for i in node.operands if i in live and last_reader[i] == index]
        reusable = [i for i in dying if node.op in IN_PLACE_OPS and network[i].size == node.size]
        if reusable:
            place = places[reusable[0]]
        else:
            place = 0
            for other in sorted(live, key=places.__getitem__):
                if place + node.size <= places[other]:
                    break
                place = places[other] + network[other].size
        places[index] = place
        live.difference_update(dying)
        live.add(index)
        size = max(size, place + node.size)
    return places, size


def check_scratch(network: Network, places: list[int], size: int) -> None:
    """Raise ValueError unless every result lies inside the scratch memory and clear of its own operands."""
    for index, (node, place) in enumerate(zip(network, places, strict=True)):
        if node.op is Op.CONSTANT:
            continue
        if place + node.size > size:
            raise ValueError(f"node {index} lies outside the scratch memory")
        for operand in node.operands:
            other, start = network[operand], places[operand]
            apart = other.op is Op.CONSTANT or start + other.size <= place or place + node.size <= start
            if not apart and not (node.op in IN_PLACE_OPS and start == place and other.size == node.size):
                raise ValueError(f"node {index} overwrites its operand")
