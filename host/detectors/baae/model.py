"""The boosted encoders and the two decoders (section 4.3), in torch and as nodes of a network."""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

import torch
from torch import Tensor, nn

from edge.pack.network import Op
from host.detectors.baae.dbn import Rbm
from host.detectors.parts.descent import lower_linear
from host.detectors.parts.graph import Value


class Stack(nn.Module):
    """Dense layers with tanh between them, and after the last one if `bounded`."""

    def __init__(self, sizes: Sequence[int], bounded: bool) -> None:
        super().__init__()
        self.layers = [nn.Linear(inputs, outputs) for inputs, outputs in pairwise(sizes)]
        self.registered = nn.ModuleList(self.layers)  # for torch; the plain list keeps its types
        self._bent = len(self.layers) - (not bounded)

    def forward(self, rows: Tensor) -> Tensor:
        for number, layer in enumerate(self.layers):
            rows = layer(rows).tanh() if number < self._bent else layer(rows)
        return rows

    def lower(self, row: Value) -> Value:
        for number, layer in enumerate(self.layers):
            row = lower_linear(layer, row).apply(Op.TANH) if number < self._bent else lower_linear(layer, row)
        return row


class Autoencoders(nn.Module):
    """AE1 is the fused encoders with the deep decoder, and AE2 is the same encoders with the shallow one."""

    shares: Tensor  # each encoder's weight in the fused code

    def __init__(self, sizes: Sequence[int], encoders: int) -> None:
        """`sizes` runs from the flattened window to the code."""
        super().__init__()
        self.sizes = tuple(sizes)
        self.encoders = [Stack(sizes, bounded=True) for _ in range(encoders)]
        self.registered = nn.ModuleList(self.encoders)
        self.deep = Stack(sizes[::-1], bounded=False)
        self.shallow = Stack((sizes[-1], sizes[0]), bounded=False)
        self.register_buffer("shares", torch.full((encoders,), 1 / encoders))

    def encode(self, rows: Tensor, count: int | None = None) -> Tensor:
        """Eq. 9, over the first `count` encoders or all."""
        shares: list[float] = (self.shares[:count] / self.shares[:count].sum()).tolist()
        codes: list[Tensor] = [share * encoder(rows) for share, encoder in zip(shares, self.encoders, strict=False)]
        return reduce(Tensor.add, codes)

    def lower_encode(self, row: Value) -> Value:
        codes = [encoder.lower(row) * float(share) for encoder, share in zip(self.encoders, self.shares, strict=True)]
        return reduce(Value.__add__, codes)

    def squared_errors(self, rows: Tensor, alpha: float) -> Tensor:
        """α(W − AE1(W))² + (1 − α)(W − AE2(AE1(W)))², value by value."""
        first = self.deep(self.encode(rows))
        errors: Tensor = alpha * (rows - first).square()
        if alpha < 1:
            errors = errors + (1 - alpha) * (rows - self.shallow(self.encode(first))).square()
        return errors

    def opposed(self, code: Tensor) -> Tensor:
        """The shallow decoder, with the gradient of its own weights reversed: it climbs what the rest descend."""
        layer = self.shallow.layers[0]
        return nn.functional.linear(code, *(2 * part.detach() - part for part in (layer.weight, layer.bias)))

    def take_turn(self, count: int) -> None:
        """Of the encoders, only number `count` learns from now on."""
        for number, encoder in enumerate(self.encoders, start=1):
            encoder.requires_grad_(number == count)

    @torch.no_grad()
    def start_from(self, stack: Sequence[Rbm], rows: Tensor) -> None:
        """Unroll a deep belief network. It has no shallow decoder, so that one is fitted to its codes of `rows`."""
        for encoder in self.encoders:
            for layer, machine in zip(encoder.layers, stack, strict=True):
                layer.weight.copy_(machine.weights)
                layer.bias.copy_(machine.hidden_bias)
        for layer, machine in zip(self.deep.layers, reversed(stack), strict=True):
            layer.weight.copy_(machine.weights.T)
            layer.bias.copy_(machine.visible_bias)
        codes = self.encode(rows)
        ridge = 0.01 * len(rows) * torch.eye(self.sizes[-1])
        self.shallow.layers[0].weight.copy_(torch.linalg.solve(codes.T @ codes + ridge, codes.T @ rows).T)
