"""A pipeline: everything that turns samples into scores.

    sample → scale → for each member: fill → filter → decimate → window → NETWORK → smooth → FUSE → score

The networks are stateless. The state around them is the same for every detector and has a fixed size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite

from edge.pack.network import Network, check_network, count_operations

MAX_TAGS = 4096
MAX_MEMBERS = 1024
MAX_TAPS = 10
MAX_WARM_UP = 100_000
MAX_OPERATIONS = 1 << 30

SAMPLE_LIMIT = 1e6  # scaled samples are clipped here, so that their fourth power is still a float32
VALUE_LIMIT = 1e30  # network outputs are clipped here, and NaN becomes this: an overflow must alarm
BRIDGE = 3  # a tag that was missing for longer comes back without a jump: its history moves to meet it
GUESS_PASSES = 4  # at most this many extra network runs replace missing tags by the network's own guess


@dataclass(frozen=True, slots=True)
class Tag:
    """A tag, which networks see as (value − centre) / scale. `low` and `high` bound its scaled guess when missing."""

    name: str
    centre: float
    scale: float
    low: float
    high: float


@dataclass(frozen=True, slots=True)
class Band:
    """Smoothing of `count` consecutive outputs: s ← clip((1 − rate)·s + rate·(x − b), low, high), from s = rest.

    The baseline b starts at 0. With `follow` above 0 it takes up slow drift, but only while there is little evidence
    and only so far: if |s| < gate, b ← clip(b + follow·s, least, most). Unlike s, it survives gaps and restarts.
    """

    count: int
    rate: float = 1.0
    rest: float = 0.0
    low: float = -VALUE_LIMIT
    high: float = VALUE_LIMIT
    follow: float = 0.0
    gate: float = 0.0
    least: float = 0.0
    most: float = 0.0


@dataclass(frozen=True, slots=True)
class Member:
    """One network, with the conditioning before it and the smoothing after it.

    The network maps a window (samples, oldest first × `tags`) to one row. That row starts with a guess of each tag's
    newest scaled value, which stands in for a missing tag; the rest is the detector's evidence.

    The bilateral filter weighs the sample 2^i − 1 steps back by `taps[i]` · exp(−`sharpness[tag]` · difference²).
    The window then takes one row every `decimate` samples: their mean if `average`, else the last.
    """

    tags: tuple[int, ...]
    network: Network
    bands: tuple[Band, ...]
    decimate: int = 1
    average: bool = False
    taps: tuple[float, ...] = ()
    sharpness: tuple[float, ...] = ()

    @property
    def window(self) -> int:
        return self.network[0].rows

    @property
    def outputs(self) -> int:
        return self.network[-1].cols

    @property
    def filter_rows(self) -> int:
        """Samples that the bilateral filter keeps, the newest included."""
        return 1 << (len(self.taps) - 1) if self.taps else 0


@dataclass(frozen=True, slots=True)
class Pipeline:
    """Members, and the network that fuses them.

    `fuse` reads one row: each member's smoothed outputs in turn, then 1 for each tag that is present and 0 for each
    that is missing. It gives one row: the score, each tag's blame (0 or more), and each tag's expected scaled value.
    """

    tags: tuple[Tag, ...]
    members: tuple[Member, ...]
    fuse: Network

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(tag.name for tag in self.tags)

    @property
    def networks(self) -> tuple[Network, ...]:
        """The members' networks, then the fusing one."""
        return (*(member.network for member in self.members), self.fuse)

    @property
    def warm_up(self) -> int:
        """Samples that get no score after a start."""
        return max(member.window * member.decimate for member in self.members) - 1

    @property
    def operations(self) -> int:
        """Network arithmetic for a sample on which every member runs."""
        return sum(map(count_operations, self.networks))


def check_pipeline(pipeline: Pipeline) -> None:
    """Raise ValueError unless the parts of `pipeline` are sound and fit each other."""
    count = len(pipeline.tags)
    if not 0 < count <= MAX_TAGS or not 0 < len(pipeline.members) <= MAX_MEMBERS:
        raise ValueError(f"a model takes 1 to {MAX_TAGS} tags and 1 to {MAX_MEMBERS} members")
    if len(set(pipeline.names)) < count:
        raise ValueError("two tags have the same name")
    for tag in pipeline.tags:
        in_range = -SAMPLE_LIMIT <= tag.low <= tag.high <= SAMPLE_LIMIT
        if not (isfinite(tag.centre) and isfinite(tag.scale) and tag.scale > 0 and in_range):
            raise ValueError(f"tag {tag.name!r} has no usable scale")
    for network in pipeline.networks:
        check_network(network)
    for member in pipeline.members:
        _check_member(member, count)
    inputs = sum(member.outputs for member in pipeline.members) + count
    if pipeline.fuse[0].shape != (1, inputs) or pipeline.fuse[-1].cols != 1 + 2 * count:
        raise ValueError("the fusing network does not fit the members")
    if pipeline.warm_up > MAX_WARM_UP or pipeline.operations > MAX_OPERATIONS:
        raise ValueError("the model's warm-up or its work per sample is beyond the limit")


def _usable(band: Band) -> bool:
    in_order = band.low <= band.rest <= band.high and band.least <= 0 <= band.most and band.gate >= 0
    finite = all(map(isfinite, (band.low, band.high, band.gate, band.least, band.most)))
    return 0 < band.rate <= 1 and 0 <= band.follow <= 1 and in_order and finite


def check_baselines(pipeline: Pipeline, baselines: Sequence[float]) -> None:
    """Raise ValueError unless there are none, or one within its bounds for each output that has a baseline."""
    bands = [band for member in pipeline.members for band in member.bands if band.follow for _ in range(band.count)]
    if baselines and not all(band.least <= value <= band.most for band, value in zip(bands, baselines, strict=True)):
        raise ValueError("the baselines do not suit the model")


def _check_member(member: Member, count: int) -> None:
    width = len(member.tags)
    if width != member.network[0].cols or width > member.outputs or max(member.tags) >= count or member.decimate < 1:
        raise ValueError("a member does not fit its network or the tags")
    if sum(band.count for band in member.bands) != member.outputs or not all(map(_usable, member.bands)):
        raise ValueError("a member's smoothing does not fit its network")
    if member.taps and not (
        len(member.taps) <= MAX_TAPS
        and len(member.sharpness) == width
        and member.taps[0] > 0
        and all(isfinite(x) and x >= 0 for x in (*member.taps, *member.sharpness))
    ):
        raise ValueError("a member's filter is unusable")
