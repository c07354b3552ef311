"""The PatchBLS encoder (section III-C) and its kernel perturbation (section III-D), from patches to A = [F | H]."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import pi, sqrt
from typing import Any, TypeVar

import numpy as np

from edge.pack.network import Op
from host.data.history import Floats
from host.detectors.parts.graph import Value, concat
from host.detectors.parts.regression import Matrix

Rows = TypeVar("Rows", Floats, Value)
PATCH_LIMIT = 100.0  # in standard deviations: every node has long saturated, and float32 sums are still accurate
SKIP_LIMIT = 4.0  # in standard deviations: no forecast follows a gross fault further
_LASSO_STEPS = 50


@dataclass(frozen=True)
class Shape:
    """The size of an encoder."""

    group_size: int
    feature_groups: int
    feature_cascades: int
    enhancement_groups: int
    enhancement_cascades: int


def lasso(codes: Matrix, inputs: Matrix, penalty: float, steps: int = _LASSO_STEPS) -> Matrix:
    """For each group's `codes` Z, the B that minimizes ½‖ZB − `inputs`‖² + `penalty`·‖B‖₁, by ADMM."""
    transposed = codes.swapaxes(-1, -2)
    inverse = np.linalg.inv(transposed @ codes + np.eye(codes.shape[-1]))
    fit = inverse @ (transposed @ inputs)
    sparse, dual = np.zeros_like(fit), np.zeros_like(fit)
    for _ in range(steps):
        target = fit + inverse @ (sparse - dual) + dual
        dual = np.clip(target, -penalty, penalty)
        sparse = target - dual
    return sparse


def orthonormal(groups: Matrix) -> Matrix:
    """Gram-Schmidt on the columns of each of `groups`, or on the rows where those are fewer."""
    if groups.shape[-2] < groups.shape[-1]:
        return orthonormal(groups.swapaxes(-1, -2)).swapaxes(-1, -2)
    q, r = np.linalg.qr(groups)
    signs = np.where(np.diagonal(r, axis1=-2, axis2=-1) < 0, -1.0, 1.0)  # QR leaves them to the LAPACK build
    return np.asarray(q * signs[..., None, :])


def layer_of(groups: Matrix) -> Floats:
    """Groups (groups, inputs + 1, nodes) side by side, with the bias as the last row.

    Weights are rounded to the int8 grid before the decoder is fitted to them. It cancels its nodes against each other
    to leave a small residual, which rounding afterwards would swamp.
    """
    layer = np.concatenate(list(groups), axis=1)
    step = np.maximum(np.abs(layer[:-1]).max(axis=0), 1e-30) / 127
    layer[:-1] = np.rint(layer[:-1] / step) * step
    return layer.astype(np.float32)


def _nodes(inputs: Floats, layer: Floats) -> Floats:
    sums = inputs @ layer[:-1]
    sums += layer[-1]
    result: Floats = np.tanh(sums, out=sums)
    return result


def _lowered_nodes(inputs: Value, layer: Floats) -> Value:
    return inputs.dense(layer[:-1], layer[-1]).apply(Op.TANH)


def _cascade(inputs: Rows, layers: Sequence[Floats], nodes: Callable[[Rows, Floats], Rows]) -> list[Rows]:
    """The output of each layer, where each feeds the next (Eqs. 2 and 5)."""
    outputs = [inputs]
    for layer in layers:
        outputs.append(nodes(outputs[-1], layer))
    return outputs[1:]


@dataclass(frozen=True)
class Encoder:
    """One branch's hidden layers, shared by all tags. Only the SKP branch has `kernel` terms."""

    features: tuple[Floats, ...]
    kernel: tuple[tuple[float, float], ...]  # wₖ and bₖ
    enhancements: tuple[Floats, ...]
    skip: int = 0  # of a patch's last samples join A as they are, since tanh nodes follow a slow tag only roughly

    @classmethod
    def draw(cls, rng: np.random.Generator, length: int, shape: Shape, kernel_terms: int, shrink: float) -> "Encoder":
        """Random layers for patches of `length` samples."""

        def cascade(inputs: int, groups: int, depth: int, make: Callable[[Any], Matrix]) -> tuple[Floats, ...]:
            sizes = [inputs, *[groups * shape.group_size] * (depth - 1)]
            return tuple(layer_of(make((groups, size + 1, shape.group_size))) for size in sizes)

        features = cascade(length, shape.feature_groups, shape.feature_cascades, lambda size: rng.uniform(-1, 1, size))
        kernel = tuple((rng.normal(), rng.uniform(0, 2 * pi)) for _ in range(kernel_terms))
        enhancements = cascade(
            sum(layer.shape[1] for layer in features) * max(kernel_terms, 1),
            shape.enhancement_groups,
            shape.enhancement_cascades,
            lambda size: shrink * orthonormal(rng.normal(size=size)),
        )
        return cls(features, kernel, enhancements)

    def refined(self, patches: Floats, group_size: int, penalty: float) -> "Encoder":
        """Each feature group replaced by its sparse autoencoder's decoder, transposed and orthogonalized."""
        layers, inputs = [], np.clip(patches, -PATCH_LIMIT, PATCH_LIMIT)
        for layer in self.features:
            augmented = np.column_stack([inputs, np.ones(len(inputs))])
            codes = augmented @ np.stack(np.split(layer, layer.shape[1] // group_size, axis=1))
            layers.append(layer_of(orthonormal(lasso(codes, augmented, penalty).swapaxes(1, 2))))
            inputs = _nodes(inputs, layers[-1])
        return replace(self, features=tuple(layers))

    @property
    def width(self) -> int:
        """The number of columns of A."""
        return len(self.enhancements[0]) - 1 + sum(layer.shape[1] for layer in self.enhancements) + self.skip

    def states(self, patches: Floats) -> Floats:
        """A, for a patch in each row."""
        bounded = np.clip(patches, -PATCH_LIMIT, PATCH_LIMIT)
        mapped = np.hstack(_cascade(bounded, self.features, _nodes))  # Eq. 3
        if self.kernel:  # Eq. 11
            mapped = np.hstack([np.cos(mapped * w + b) for w, b in self.kernel]) * sqrt(2 / len(self.kernel))
        last = np.clip(patches[:, patches.shape[1] - self.skip :], -SKIP_LIMIT, SKIP_LIMIT)
        return np.hstack([mapped, *_cascade(mapped, self.enhancements, _nodes), last])  # Eq. 7

    def lower(self, patches: Value) -> list[Value]:
        """`states` in a network, as blocks of columns: joining them would double a device's scratch memory."""
        bounded = patches.minimum(PATCH_LIMIT).maximum(-PATCH_LIMIT)
        mapped = concat(_cascade(bounded, self.features, _lowered_nodes), axis=1)
        if self.kernel:
            waves = [(mapped * w + b).apply(Op.COS) for w, b in self.kernel]
            mapped = concat(waves, axis=1) * sqrt(2 / len(self.kernel))
        last = [patches[:, -self.skip :].minimum(SKIP_LIMIT).maximum(-SKIP_LIMIT)] if self.skip else []
        return [mapped, concat([*_cascade(mapped, self.enhancements, _lowered_nodes), *last], axis=1)]
