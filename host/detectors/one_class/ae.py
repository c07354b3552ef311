"""A dense autoencoder: the one-class paper's "BP" network."""

from pydantic import Field
from torch import nn

from host.detectors.one_class.reconstruction import AutoencoderDetector, AutoencoderSettings


class AeSettings(AutoencoderSettings):
    window: int = Field(1, ge=1, le=256)


class Ae(AutoencoderDetector[AeSettings]):
    name = "ae"
    settings_type = AeSettings

    def network(self, tags: int, window: int, width: int, code: int) -> nn.Module:
        encoder = nn.Linear(window * tags, width), nn.Tanh(), nn.Linear(width, code), nn.Tanh()
        decoder = nn.Linear(code, width), nn.Tanh(), nn.Linear(width, window * tags)
        return nn.Sequential(nn.Flatten(), *encoder, *decoder, nn.Unflatten(1, (window, tags)))
