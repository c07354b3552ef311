"""The prediction network of section 3.3, in torch and as nodes of a network."""

import numpy as np
import torch
from torch import Tensor, nn

from host.detectors.masked_mlp.settings import MaskedMlpSettings
from host.detectors.parts.descent import lower_linear
from host.detectors.parts.graph import Value, concat
from host.detectors.parts.regression import Forecast


class Forecaster(nn.Module):
    """Mask patches, expand each one, pass them all through residual MLP blocks, and project onto the future.

    With a `skip` path, the blocks forecast only what that leaves, in units of its usual error.
    """

    def __init__(
        self, settings: MaskedMlpSettings, tags: int, embedding: int, width: int, skip: Forecast | None = None
    ) -> None:
        super().__init__()
        self.settings, self.tags, self.skip = settings, tags, skip
        self.unit = torch.from_numpy((skip.spread if skip else np.ones(tags)).astype(np.float32))
        stream = settings.patches * embedding
        self.token = nn.Parameter(torch.zeros(settings.patch * tags))
        self.expand = nn.Linear(settings.patch * tags, embedding)
        self.blocks = [(nn.Linear(stream, width), nn.Linear(width, stream)) for _ in range(settings.blocks)]
        self.registered = nn.ModuleList(map(nn.ModuleList, self.blocks))  # for torch; the plain list keeps its types
        self.head = nn.Linear(stream, settings.horizon * tags)

    def forward(self, past: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """(batch, window, tags) → (batch, horizon, tags). A `generator` means training: random masks and dropout."""
        dropout = self.settings.dropout
        patches = past.reshape(len(past), self.settings.patches, -1)
        stream = self.expand(torch.where(self.mask(len(past), generator)[..., None], self.token, patches)).flatten(1)
        for inner, outer in self.blocks:
            hidden = inner(stream).relu()
            if generator is not None and dropout:
                hidden = hidden * ((torch.rand(hidden.shape, generator=generator) >= dropout) / (1 - dropout))
            stream = stream + outer(hidden)
        future: Tensor = self.head(stream).reshape(len(past), -1, self.tags)
        if self.skip is None:
            return future
        return future * self.unit + torch.from_numpy(self.skip(past[:, -self.settings.skip_rows :].numpy()))[:, None]

    def mask(self, batch: int, generator: torch.Generator | None) -> Tensor:
        """Which patches are hidden. Scoring must repeat, so it takes one of training's masks: the oldest patches."""
        count = self.settings.patches
        rank = torch.arange(count) if generator is None else torch.rand(batch, count, generator=generator).argsort()
        return rank < self.settings.hidden_patches

    def lower(self, visible: Value) -> Value:
        """The last step of the forecast, from the rows of the window that the scoring mask leaves."""
        stream = lower_linear(self.expand, visible.reshape(-1, len(self.token))).reshape(1, -1)
        if hidden := self.settings.hidden_patches:
            stream = concat([visible.graph.constant(self.expand(self.token).detach().repeat(hidden)), stream], axis=1)
        for inner, outer in self.blocks:
            stream = stream + lower_linear(outer, lower_linear(inner, stream).relu())
        weights, bias = (part.detach().numpy()[-self.tags :] for part in (self.head.weight, self.head.bias))
        future = stream.dense(weights.T * self.unit.numpy(), bias * self.unit.numpy())
        return future + self.skip.lower(visible[-self.settings.skip_rows :]) if self.skip else future
