"""A pack that has been loaded and has passed its self-test."""

from pathlib import Path

from edge.agent.health.footprint import budget_of, budget_report, estimated_use
from edge.engines import open_engine
from edge.engines.selftest import run_self_test
from edge.pack import read_pack
from edge.text import Payload


class LoadedPack:
    def __init__(self, path: Path, engine: str | None) -> None:
        self.pack = read_pack(path)
        self.size = path.stat().st_size
        self.engine = open_engine(self.pack, engine)
        run_self_test(self.pack, self.engine)
        self.budget = budget_of(self.pack)
        self._operations = self.pack.pipeline.operations
        self._estimate: Payload | None = None

    def estimate(self) -> Payload | None:
        """The use of the budget that the pack's own figures predict."""
        if self.budget and not self._estimate:
            self._estimate = estimated_use(self.pack, self.budget)
        return self._estimate

    def use(self, ram_bytes: int, flash_bytes: int) -> Payload | None:
        """The agent's use of the budget. A microcontroller's budget is not for a Python process, so it is estimated."""
        if self.budget and self.budget.kind == "gateway":
            return budget_report(self.budget, ram_bytes, flash_bytes, self._operations, measured=True)
        return self.estimate()
