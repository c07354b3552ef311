"""The [baae] section of the config."""

from typing import Annotated

from pydantic import Field

from host.detectors.parts.descent import DescentSettings


class BaaeSettings(DescentSettings):
    """See docs/method/detectors/baae.md."""

    window: int | None = Field(None, ge=1, le=256)
    layers: tuple[Annotated[int, Field(ge=1, le=4096)], ...] | None = Field(None, min_length=1, max_length=8)
    pretraining: bool = True
    gibbs_steps: int = Field(5, ge=1, le=100)  # k of CD-k
    pretraining_rate: float = Field(0.01, gt=0, le=1)  # η0
    encoders: int = Field(3, ge=1, le=16)  # m; one encoder means no boosting
    noise: float = Field(0.1, ge=0, le=10)  # σ, in standard deviations of the tag
    adversary: bool = True
    decay: float = Field(0.95, gt=0, le=1)  # λ
    alpha: float = Field(0.5, ge=0, le=1)
    whiten: bool = True
    half_life: float = Field(4.0, ge=0, le=10_000)
    encoder_alone: bool = False
