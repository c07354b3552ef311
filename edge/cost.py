"""What a pack costs on a device, worked out before it gets there."""

from dataclasses import dataclass, replace

from edge.alarm import AlarmSettings
from edge.budget import Budget
from edge.network import plan_scratch
from edge.pack import Pack, encode_pack
from edge.pipeline import Pipeline
from edge.spot import SpotSettings, SpotState

CORE_FLASH = 20_000
CORE_STACK = 600
AGENT_FLASH = 1 << 20
AGENT_RAM = 26 << 20


@dataclass(frozen=True, slots=True)
class Cost:
    """Bytes by what takes them, and the arithmetic for one sample."""

    flash: dict[str, int]
    ram: dict[str, int]
    operations: int

    @property
    def flash_bytes(self) -> int:
        return sum(self.flash.values())

    @property
    def ram_bytes(self) -> int:
        return sum(self.ram.values())

    def load(self, budget: Budget) -> float:
        """The share that is used of the tightest limit: the model fits when it is at most 1."""
        return max(
            self.flash_bytes / budget.flash_bytes,
            self.ram_bytes / budget.ram_bytes,
            self.operations / budget.operations,
        )


def pack_cost(pack: Pack, kind: str) -> Cost:
    """The cost of `pack` on a device of `kind`: "firmware" or "gateway"."""
    pipeline = pack.pipeline
    size = len(encode_pack(replace(pack, attachments={}) if kind == "firmware" else pack))
    weights = sum(len(data) for network in pipeline.networks for data in {node.data for node in network})
    flash = {"weights": weights, "rest of the pack": size - weights}
    ram = {
        "windows": sum(4 * len(m.tags) * (m.window + m.filter_rows + 2) for m in pipeline.members),
        "smoothing": sum(4 * member.outputs for member in pipeline.members) + 12 * len(pipeline.tags),
        "scratch": 4 * max(plan_scratch(network)[1] for network in pipeline.networks),
        "threshold and alarm": 4 * (pack.spot.capacity + pack.alarm.on_delay) + 200,
    }
    if kind == "firmware":
        return Cost({**flash, "core": CORE_FLASH}, {**ram, "stack": CORE_STACK}, pipeline.operations)
    return Cost({**flash, "agent": AGENT_FLASH}, {**ram, "pack": 2 * size, "agent": AGENT_RAM}, pipeline.operations)


def bare_pack(pipeline: Pipeline) -> Pack:
    """`pipeline` with a threshold of 0 and a full ring of peaks: enough to score with, to store and to cost."""
    spot = SpotSettings(level=0.0, risk=0.5, floor=0.0, ceiling=0.0)
    return Pack(pipeline, spot, SpotState(0.0, spot.capacity, (0.0,) * spot.capacity), AlarmSettings())
