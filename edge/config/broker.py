"""The [broker] section: where events go."""

from edge.config.section import Endpoint


class BrokerConfig(Endpoint):
    prefix: str = "plantwatch"
    commands: bool = False
    health_seconds: float = 30.0
    score_seconds: float = 0.0
    outbox_events: int = 2000
    ranges = {"health_seconds": (0.1, 86_400), "score_seconds": (0, 86_400), "outbox_events": (10, 100_000)}  # noqa: RUF012
