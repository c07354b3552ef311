"""The [data] and [stopped] sections: when samples are not to be believed."""

from math import inf

from edge.config.section import Section


class DataConfig(Section):
    missing_samples: int = 10
    silent_seconds: float | None = None
    frozen_seconds: float = 600.0
    ranges = {"missing_samples": (1, 1e6), "silent_seconds": (0.1, inf), "frozen_seconds": (0, inf)}  # noqa: RUF012


class StoppedConfig(Section):
    tag: str | None = None
    below: float | None = None
    above: float | None = None
    equals: float | None = None
    startup_samples: int = 0
    ranges = {"startup_samples": (0, 1e9)}  # noqa: RUF012
