"""int8 weights with one scale for each output channel. Activations stay float: int8 would clip the very faults."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from edge.engines.operations import dense_parts
from edge.pack.network import Network, Node, Op
from edge.pack.pipeline import Pipeline

Layer = tuple[int, int]  # a network's number in `Pipeline.networks`, and a node's number in it
_FEWEST_INPUTS = 4  # below this, the scales take the room that int8 saves


def quantizable_layers(pipeline: Pipeline) -> list[Layer]:
    return [
        (number, index)
        for number, network in enumerate(pipeline.networks)
        for index, node in enumerate(network)
        if node.op is Op.DENSE and network[node.a].cols >= _FEWEST_INPUTS
    ]


def quantize_node(node: Node, inputs: int) -> Node:
    weights, _, bias = dense_parts(node, inputs)
    scale = np.maximum(np.abs(weights).max(axis=0) / 127, np.finfo(np.float32).tiny).astype("<f4")
    steps = np.clip(np.rint(weights / scale), -127, 127).astype(np.int8)
    return replace(node, op=Op.DENSE_INT8, data=bias.tobytes() + scale.tobytes() + steps.tobytes())


def quantize(pipeline: Pipeline, layers: Collection[Layer]) -> Pipeline:
    """`pipeline` with these layers in int8."""

    def convert(number: int, network: Network) -> Network:
        return tuple(
            quantize_node(node, network[node.a].cols) if (number, index) in layers else node
            for index, node in enumerate(network)
        )

    *networks, fuse = (convert(number, network) for number, network in enumerate(pipeline.networks))
    members = (replace(member, network=network) for member, network in zip(pipeline.members, networks, strict=True))
    return replace(pipeline, members=tuple(members), fuse=fuse)
