"""When rows can be scored as they stand, and when they must first go onto a grid."""

from datetime import datetime

EARLIEST_STEP, LATEST_STEP = 0.8, 1.25  # in periods: a step between these keeps the pace
SKIP_SLACK = 0.25  # in periods: how far from a whole number of them a step over lost rows may be


def is_regular(on_pace: int, steps: int) -> bool:
    """Whether times keep a period, given how many of their `steps` do. Too few steps prove nothing against it."""
    return steps < 5 or on_pace > (0.6 if steps >= 30 else 0.3) * steps


def is_lossy(on_pace: int, skips: int, resumed: int, steps: int) -> bool:
    """Whether times keep a period although many rows are lost.

    `skips` counts the steps of several whole periods, and `resumed` those of them that a step on pace follows. A log
    that changed its rate has many skips too, but hardly ever resumes.
    """
    return on_pace + skips >= 0.9 * steps and on_pace >= 0.15 * steps and resumed >= 0.04 * steps


def is_logged_on_change(rows: int, blanks: int, pauses: int, empty_rows: int = 0) -> bool:
    """Whether a column's blanks mean "as before". `pauses` counts the values that a blank follows.

    A sensor that is out for a while leaves many blanks too, but few of its values stand alone. Where several tags
    are only ever blank together, in `empty_rows`, it is samples that were lost.
    """
    return rows >= 10 and blanks > 0.4 * rows and 2 * pauses > rows - blanks and empty_rows < 0.9 * blanks


def is_clock_change(before: datetime, after: datetime) -> bool:
    """Whether local time going from `before` back to `after` is the end of daylight saving."""
    night = (after.weekday() == 6 and after.hour <= 3) or (after.weekday() == 5 and after.hour == 23)
    season = after.month in (3, 4, 9, 10, 11)
    return after.tzinfo is None and night and season and 1800 <= (before - after).total_seconds() <= 3600


def too_many_untimed(untimed: int, timed: int) -> bool:
    """Whether so many rows of values lack a time that skipping them would be to misread the file."""
    return untimed > max(2, timed / 10)
