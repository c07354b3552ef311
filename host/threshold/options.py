"""What a user may say about alarms."""

from typing import Annotated, Literal

from pydantic import Field

from edge.threshold.alarm import MAX_ON_DELAY
from host.settings import Settings


class AlarmOptions(Settings):
    """The [alarm] section. Delays are in samples."""

    false_alarms_per_day: float | None = Field(None, gt=0)
    on_delay: int | None = Field(None, ge=1, le=MAX_ON_DELAY)
    off_delay: int | None = Field(None, ge=1, le=1_000_000)
    deadband: float | None = Field(None, ge=0)
    settle_hours: Annotated[float, Field(gt=0)] | Literal["never"] | None = None
    per_tag: bool = True  # False gives one threshold and one alarm for the whole plant
