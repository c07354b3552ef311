"""An autoencoder of two temporal convolutional networks."""

import torch
from torch import Tensor, nn

from host.detectors.one_class.reconstruction import AutoencoderDetector, AutoencoderSettings


class CausalBlock(nn.Module):
    """A residual block around a causal, dilated convolution of two taps.

    It is written as a matrix product, which trains faster than Conv1d at these sizes.
    """

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.taps = nn.Linear(2 * width, width)

    def forward(self, rows: Tensor) -> Tensor:
        earlier = nn.functional.pad(rows, (0, 0, self.dilation, -self.dilation))
        return rows + torch.relu(self.taps(torch.cat([earlier, rows], 2)))


def tcn(inputs: int, width: int, outputs: int, window: int) -> nn.Sequential:
    """Dilations double until the newest row sees the whole window."""
    blocks = (CausalBlock(width, 1 << level) for level in range((window - 1).bit_length()))
    return nn.Sequential(nn.Linear(inputs, width), *blocks, nn.Linear(width, outputs))


class TcnAe(AutoencoderDetector[AutoencoderSettings]):
    name = "tcn-ae"
    settings_type = AutoencoderSettings

    def network(self, tags: int, window: int, width: int, code: int) -> nn.Module:
        return nn.Sequential(tcn(tags, width, code, window), nn.Tanh(), tcn(code, width, tags, window))
