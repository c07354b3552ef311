"""Pre-training (section 4.2): a stack of restricted Boltzmann machines, each trained on the one below.

Binary units are −1 or +1, so that a unit's mean is the tanh that the encoders use. The lowest visible layer is
Gaussian, as sensor values are no probabilities.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import torch
from torch import Tensor

SPEED_UP, SLOW_DOWN = 1.4, 0.7  # α and β of Eq. 1
_LONGEST_STEP = 10.0  # Gaussian units are unbounded, and a rare spike must not throw the weights


class Rbm:
    """One layer, with a learning rate of its own."""

    def __init__(self, visible: int, hidden: int, gaussian: bool, generator: torch.Generator) -> None:
        self.gaussian, self._generator = gaussian, generator
        self.weights = 0.3 * torch.randn(hidden, visible, generator=generator) / max(visible, hidden) ** 0.5
        self.visible_bias, self.hidden_bias = torch.zeros(visible), torch.zeros(hidden)
        self._last_update = torch.zeros(hidden, visible)

    def up(self, visible: Tensor) -> Tensor:
        """The hidden units' means."""
        return torch.addmm(self.hidden_bias, visible, self.weights.T).tanh()

    def down(self, hidden: Tensor) -> Tensor:
        """The visible units' means."""
        field = torch.addmm(self.visible_bias, hidden, self.weights)
        return field if self.gaussian else field.tanh()

    def gradients(self, data: Tensor, gibbs_steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """Contrastive divergence (Eq. 2): the updates of the weights, the visible bias and the hidden bias."""
        first = hidden = self.up(data)
        for _ in range(gibbs_steps):
            chance = torch.empty_like(hidden).uniform_(-1, 1, generator=self._generator)
            visible = self.down((hidden - chance).sign())
            hidden = self.up(visible)
        return (first.T @ data - hidden.T @ visible) / len(data), (data - visible).mean(0), (first - hidden).mean(0)

    def learn(self, data: Tensor, gibbs_steps: int, rate: float) -> float:
        """One update. Returns its learning rate: above `rate` if it agrees with the last update, else below (Eq. 1)."""
        updates = self.gradients(data, gibbs_steps)
        agreement = float((updates[0] * self._last_update).sum())
        rate *= SPEED_UP if agreement > 0 else SLOW_DOWN if agreement < 0 else 1
        step = rate / max(float(updates[0].square().sum()) ** 0.5 / _LONGEST_STEP, 1)
        for parameter, update in zip((self.weights, self.visible_bias, self.hidden_bias), updates, strict=True):
            parameter.add_(update, alpha=step)
        self._last_update = updates[0]
        return rate


def pretrain(
    sizes: Sequence[int],
    batches: Callable[[], Iterable[Tensor]],
    gibbs_steps: int,
    rate: float,
    generator: torch.Generator,
) -> list[Rbm]:
    """Greedy training, layer by layer. `sizes` starts with the input's; `batches` is called once for each layer."""
    stack: list[Rbm] = []
    for visible, hidden in pairwise(sizes):
        machine = Rbm(visible, hidden, not stack, generator)
        for batch in batches():
            for below in stack:
                batch = below.up(batch)
            machine.learn(batch, gibbs_steps, rate)
        stack.append(machine)
    return stack
