"""An autoencoder of two LSTMs."""

from torch import Tensor, nn

from host.detectors.one_class.reconstruction import AutoencoderDetector, AutoencoderSettings


class LstmNetwork(nn.Module):
    """One LSTM reads the window into a code. The other writes it out again, newest row first."""

    def __init__(self, tags: int, width: int, code: int) -> None:
        super().__init__()
        self.encoder = nn.LSTM(tags, width, batch_first=True)
        self.narrow = nn.Linear(width, code)
        self.decoder = nn.LSTM(code, width, batch_first=True)
        self.output = nn.Linear(width, tags)

    def forward(self, windows: Tensor) -> Tensor:
        code = self.narrow(self.encoder(windows)[0][:, -1:])
        states, _ = self.decoder(code.expand(-1, windows.shape[1], -1))
        rebuilt: Tensor = self.output(states.flip(1))
        return rebuilt


class LstmAe(AutoencoderDetector[AutoencoderSettings]):
    name = "lstm-ae"
    settings_type = AutoencoderSettings

    def network(self, tags: int, window: int, width: int, code: int) -> nn.Module:
        return LstmNetwork(tags, width, code)
