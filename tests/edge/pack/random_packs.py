"""Seeded random networks, pipelines and streams that reach every operation and every piece of state."""

import numpy as np

from edge.engines import open_engine
from edge.pack import Pack
from edge.pack.cost import bare_pack
from edge.pack.network import BINARY_OPS, Node, Op
from edge.pack.pipeline import Band, Member, Pipeline, Tag
from edge.threshold.alarm import AlarmSettings
from edge.threshold.spot import SpotSettings, SpotState
from export.build import seal
from export.quantize import quantizable_layers, quantize
from host.detectors.parts.graph import Graph, concat

# Around the edges of 4 and 8 lanes, and of each tile.
WIDTHS = [1, 2, 3, 4, 5, 7, 8, 9, 13, 16, 17, 24, 31, 33, 52, 64, 70, 121]


def dense(value, cols, rng):
    return value.dense(rng.normal(size=(value.cols, cols)) / np.sqrt(value.cols), rng.normal(size=cols) / 3)


def binary(op, a, b):
    return a.graph.add(Node(op, max(a.rows, b.rows), max(a.cols, b.cols), a.index, b.index))


def partner(value, rng):
    """Something that broadcasts against `value`: a constant or a part of it, of any fitting shape."""
    rows, cols = (int(rng.choice([1, size])) for size in (value.rows, value.cols))
    if rng.random() < 0.5:
        return value.graph.constant(rng.normal(size=(rows, cols)))
    return value[:rows, :cols].apply(Op.TANH)


def grow(op, value, rng):
    """`op` on `value`, guarded so that rounding errors stay small."""
    axis, width = int(rng.integers(2)), int(rng.choice(WIDTHS))
    if op in BINARY_OPS:
        pair = (value, partner(value, rng))
        a, b = pair if axis else pair[::-1]
        return binary(op, a, abs(b) + 1 if op is Op.DIV else b)
    match op:
        case Op.DENSE:
            return dense(value, width, rng)
        case Op.DENSE_SEEDED:
            return value.seeded_dense(int(rng.integers(2**32)), width, 1 / (74 * np.sqrt(value.cols)))
        case Op.LOG | Op.SQRT:
            return (abs(value) + 0.5).apply(op)
        case Op.EXP | Op.SQUARE:
            return value.apply(Op.TANH).apply(op)
        case Op.SLICE:
            return value[value.rows // 3 :, value.cols // 4 : value.cols - value.cols // 5]
        case Op.GATHER:
            return value.gather(rng.integers(value.cols, size=width))
        case Op.CONCAT:
            return concat([value, value.apply(Op.SIGMOID)], axis)
        case Op.RESHAPE:
            return value.reshape(value.cols, value.rows)
        case Op.TRANSPOSE:
            return value.transpose()
        case Op.SUM:
            return value - value.mean(axis)
        case Op.LOWEST:
            return value + value.min(axis) * 0.5
        case Op.HIGHEST:
            return value - value.max(axis) * 0.5
    return value.apply(op)


GROWN_OPS = [op for op in Op if op not in (Op.INPUT, Op.CONSTANT, Op.DENSE_INT8)]


def random_network(rng, rows, cols, outputs, ops=GROWN_OPS):
    graph = Graph(rows, cols)
    value = graph.input.apply(Op.TANH)
    for op in rng.permutation(ops):
        value = grow(Op(op), value, rng)[:11, :130]
    return graph.finish(dense(value.mean(0), outputs, rng) + dense(graph.input.mean(0), outputs, rng) * 0.3)


def random_member(rng, count, ops):
    tags = tuple(rng.permutation(count)[: rng.integers(1, count + 1)].tolist())
    width, extra = len(tags), int(rng.choice(WIDTHS[:9]))
    network = random_network(rng, int(rng.integers(1, 10)), width, width + 2 * extra, ops)
    drifting = Band(extra, 0.5, follow=0.01, gate=0.7, least=-0.2, most=0.3)
    bands = (Band(width), drifting, Band(extra, 0.2, 0.1, -0.5, 0.8))
    taps = tuple(rng.uniform(0.1, 1, rng.choice([0, 1, 3, 5])).tolist())
    sharpness = tuple(rng.uniform(0, 2, width if taps else 0).tolist())
    return Member(tags, network, bands, int(rng.choice([1, 1, 2, 5])), bool(rng.integers(2)), taps, sharpness)


def random_pack(seed, tags=None, ops=GROWN_OPS):
    rng = np.random.default_rng(seed)
    count = tags or int(rng.choice([1, 3, 8, 11]))
    scales = 10.0 ** rng.uniform(-2, 3, count)
    described = tuple(Tag(f"tag {i} °C", 50 * scale, scale, -3.0, 3.0) for i, scale in enumerate(scales.tolist()))
    members = tuple(random_member(rng, count, ops) for _ in range(rng.integers(1, 4)))
    graph = Graph(1, sum(member.outputs for member in members) + count)
    blame = dense(graph.input, count, rng).square() * graph.input[:, -count:]
    pipeline = Pipeline(described, members, graph.finish((blame.sum(1) + 0.1).log(), blame, dense(blame, count, rng)))
    pipeline = quantize(pipeline, quantizable_layers(pipeline)[seed % 2 :: 2])

    # A threshold among the scores, with a short memory, so that a short stream raises, clears and relearns.
    engine = open_engine(bare := bare_pack(pipeline))
    scores = [engine.step(sample).score for sample in random_stream(bare, seed=99).tolist()]
    level, floor, threshold, ceiling = (np.nanquantile(scores, [0.2, 0.3, 0.6, 0.8]) + 1e-3).tolist()
    spot = SpotSettings(level, 0.3, floor, ceiling, capacity=8)
    state = SpotState(threshold, 10.0, tuple(rng.exponential(threshold - level, 5).tolist()))
    return seal(Pack(pipeline, spot, state, AlarmSettings(2, 2, 9, 0.05, 3, 4), 1.0))


def pack_around(network, int8=False):
    """The smallest pack whose only member is `network`."""
    width, outputs = network[0].cols, network[-1].cols
    fuse = Graph(1, outputs + 1)
    member = Member((0,) * width, network, (Band(outputs),))
    pipeline = Pipeline((Tag("x", 0.0, 1.0, -1.0, 1.0),), (member,), fuse.finish(fuse.input.gather([0, 0, 0])))
    return bare_pack(quantize(pipeline, quantizable_layers(pipeline)) if int8 else pipeline)


def operation_packs():
    """For each operation, a pack that applies it to rows of several widths, and reports all that comes out."""
    rng = np.random.default_rng(0)
    for op in (*GROWN_OPS, Op.DENSE_INT8):
        graph = Graph(1, 1)
        shapes = [(1, 121), (5, 3), (4, 29), (9, 18)]
        grown = Op.DENSE if op is Op.DENSE_INT8 else op
        values = [grow(grown, (graph.input + rng.normal(size=shape)).relu() * 2, rng) for shape in shapes]
        # A weighted sum of it all, as a pack with one tag has three outputs.
        total = sum((value * rng.normal(size=(value.rows, value.cols))).mean(0).sum(1) for value in values)
        yield seal(pack_around(graph.finish(total), int8=op is Op.DENSE_INT8))


def random_stream(pack, rows=200, seed=0):
    """Samples in plant units, with a step, short and long holes, infinities, and rows with no tag at all."""
    rng = np.random.default_rng(seed)
    centre, scale = np.array([(tag.centre, tag.scale) for tag in pack.pipeline.tags]).T
    values = rng.normal(size=(rows, len(centre))) * 0.7
    values[rows // 2 : rows // 2 + 15, 0] += 8
    values[rng.random(values.shape) < 0.02] = np.nan
    values[:3, -1] = values[70:90, 1:7] = values[120:122] = np.nan
    values[130:131, 0] = np.inf
    return centre + scale * values


def disagreement(got, wanted):
    """The largest difference, as a share of the larger of 1 and the wanted value; infinite if the NaNs differ."""
    got, wanted = np.asarray(got, np.float64), np.asarray(wanted, np.float64)
    with np.errstate(invalid="ignore"):
        difference = np.abs(got - wanted) / np.maximum(1, np.abs(wanted))
    difference[(got == wanted) | (np.isnan(got) & np.isnan(wanted))] = 0
    return float(np.nan_to_num(difference, nan=np.inf).max())
