"""What the three one-class autoencoders share: training, scoring (Eq. 2) and storage. Each adds only its network."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor, nn

from host.data.history import Floats, History
from host.detectors.base import Progress
from host.detectors.one_class.statistic import Arrays, LimitSettings, OneClassDetector, OneClassModel
from host.detectors.parts.descent import Descent, DescentSettings, Windows, initialise, one_thread, seeded
from host.detectors.parts.regression import Matrix
from host.detectors.parts.sampling import Span

_CHECK_WINDOWS = 2000


class AutoencoderSettings(DescentSettings, LimitSettings):
    window: int = Field(8, ge=1, le=256)
    width: int | None = Field(None, ge=1, le=4096)
    code: int | None = Field(None, ge=1, le=4096)


@dataclass(frozen=True)
class Reconstructor(OneClassModel):
    """The statistic is the window's mean squared error, each tag's in units of its usual one.

    Every network's code is bounded, so that no reconstruction can follow a gross fault.
    """

    network: nn.Module  # (batch, window, tags) → the same shape
    shape: tuple[int, int, int]  # window, width and code
    usual: Matrix  # (tags,)

    def __post_init__(self) -> None:
        object.__setattr__(self, "window", self.shape[0])

    def assess(self, windows: Floats) -> tuple[Matrix, Matrix, Matrix]:
        with torch.no_grad(), one_thread():
            rebuilt = self.network(torch.from_numpy(windows)).numpy()
        parts = np.square(windows - rebuilt).mean(axis=1) / self.usual
        return parts.mean(axis=1), parts, rebuilt[:, -1]

    def arrays(self) -> Arrays:
        weights = {f"network.{name}": value.numpy() for name, value in self.network.state_dict().items()}
        return {"shape": np.array(self.shape), "usual": self.usual, **weights}


S = TypeVar("S", bound=AutoencoderSettings)


class AutoencoderDetector(OneClassDetector[S]):
    @abstractmethod
    def network(self, tags: int, window: int, width: int, code: int) -> nn.Module:
        """The untrained network."""

    @property
    def window(self) -> int:
        return self.settings.window

    @property
    def most_rows(self) -> int:
        return self.settings.rows

    def learn_from(self, history: History, span: Span, progress: Progress) -> tuple[Arrays, str]:
        settings, count = self.settings, len(history.tags)
        width, code = settings.width or min(max(2 * count, 16), 64), settings.code or min((count + 1) // 2, 32)
        rng, generator = seeded(self.seed)
        training, validation = Windows.of(history, self.window).split()
        with one_thread():
            network = self.network(count, self.window, width, code)
            initialise(network, generator)
            descent = Descent(network, settings, len(training), effort=0.75)

            def errors(windows: Tensor) -> Tensor:
                squares: Tensor = (windows - network(windows)).square()
                return squares.mean(1)

            def train_epoch(epoch: int) -> None:
                for batch in descent.batches(training, rng):
                    descent.step(errors(batch).mean())

            facts = descent.run(
                train_epoch, lambda: float(validation.spread(_CHECK_WINDOWS).map(errors).mean()), progress
            )
            usual = validation.map(errors).mean(axis=0, dtype=np.float64) + history.floor**2
        note = f"width {width}, code of {code}, {facts['epochs'] * facts['steps_per_epoch']:,} training steps"
        return Reconstructor(network, (self.window, width, code), usual).arrays(), note

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> Reconstructor:
        window, width, code = arrays["shape"].tolist()
        network = self.network(len(arrays["usual"]), window, width, code)
        network.load_state_dict({name: torch.tensor(arrays[f"network.{name}"]) for name in network.state_dict()})
        return Reconstructor(network, (window, width, code), arrays["usual"])
