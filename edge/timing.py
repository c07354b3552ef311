"""The rule for gaps in time, which the host and the agent must apply alike."""

LONG_GAP_PERIODS = 30


def is_long_gap(seconds: float, period: float) -> bool:
    """Whether samples `seconds` apart must not share a window. Shorter gaps are bridged; a period of 0 has none."""
    return period > 0 and seconds > LONG_GAP_PERIODS * period
