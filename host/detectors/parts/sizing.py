"""Choosing a network's size for a device, before it is trained."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from edge.errors import InputError
from edge.pack.budget import Budget
from edge.pack.cost import bare_pack, pack_cost
from edge.pack.network import Network, Op, data_size
from edge.pack.pipeline import Pipeline, check_pipeline

Size = TypeVar("Size")
SHRINKS = (1.0, 0.75, 0.5, 0.35, 0.25, 0.15, 0.08)  # shares of a layer's preferred width, to try in turn
_FLOAT_SHARE = 1 / 3  # of the weights, for the layers that the exporter keeps in float
_MOST_LOAD = 0.97  # the finished pack adds a description and a self-test


def largest_that_fits(
    sizes: Sequence[Size], sketch: Callable[[Size], Pipeline], budget: Budget
) -> tuple[Size, tuple[str, ...]]:
    """The first of `sizes`, largest first, whose untrained `sketch` will fit `budget`; and a note if it shrank."""
    for number, size in enumerate(sizes):
        try:
            pipeline = sketch(size)
            check_pipeline(pipeline)
        except ValueError as error:
            raise InputError(f"no pack can hold a network of this size ({error}). Use smaller settings.") from error
        in_float = _load(pipeline, budget)
        if _FLOAT_SHARE * in_float + (1 - _FLOAT_SHARE) * int8_load(pipeline, budget) <= _MOST_LOAD:
            return size, (f"made smaller to fit {budget.name}",) if number else ()
    return sizes[-1], (f"may not fit {budget.name}: use fewer tags, smaller settings or a larger --target",)


def int8_load(pipeline: Pipeline, budget: Budget) -> float:
    """The share of `budget` that `pipeline` will take once its weights are int8."""
    *networks, fuse = map(_int8_sized, pipeline.networks)
    members = (replace(member, network=network) for member, network in zip(pipeline.members, networks, strict=True))
    return _load(Pipeline(pipeline.tags, tuple(members), fuse), budget)


def _load(pipeline: Pipeline, budget: Budget) -> float:
    """With limits for each tag, unless those alone take most of the device's RAM."""
    alone, watched = (pack_cost(bare_pack(pipeline), budget.kind, watched=each) for each in (False, True))
    return (alone if watched.ram_bytes - alone.ram_bytes > budget.ram_bytes / 2 else watched).load(budget)


def _int8_sized(network: Network) -> Network:
    """Dense nodes cut to the length they have in int8. Their numbers are meaningless, but equal layers stay equal."""
    nodes = list(network)
    for index, node in enumerate(network):
        small = replace(node, op=Op.DENSE_INT8)
        if node.op is Op.DENSE and (size := data_size(small, network[node.a].cols)) <= len(node.data):
            nodes[index] = replace(small, data=node.data[-size:])
    return tuple(nodes)
