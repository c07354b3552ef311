"""The rules for gaps in time, which the host and the agent must apply alike."""

from typing import Protocol

LONG_GAP_PERIODS = 30
MOST_LOST = 1 << 28


class Timed(Protocol):
    def restart(self) -> None: ...

    def skip(self, samples: int) -> None: ...


def is_long_gap(seconds: float, period: float) -> bool:
    """Whether samples `seconds` apart must not share a window. Shorter gaps are bridged; a period of 0 has none."""
    return period > 0 and seconds > LONG_GAP_PERIODS * period


def lost_periods(seconds: float, period: float) -> int:
    """How many samples are missing between two that are `seconds` apart."""
    return max(int(min(seconds / period + 0.5, MOST_LOST)) - 1, 0) if period > 0 else 0


def cross_gap(engine: Timed, seconds: float, period: float) -> None:
    """Tell `engine` that its next sample comes `seconds` after the last."""
    if is_long_gap(seconds, period):
        engine.restart()
    if lost := lost_periods(seconds, period):
        engine.skip(lost)
