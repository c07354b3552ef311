"""A masked MLP forecaster for each group of stages, with a limit for each tag.

Tang, Ding and Wang, "Industrial Control Anomaly Detection Based on Distributed Linear Deep Learning", 2025.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.pack.pipeline import Pipeline
from host.data.history import History
from host.data.stages import stage_groups
from host.detectors.base import Detector, Fitted, Job
from host.detectors.masked_mlp.group import Group, TrainedGroup
from host.detectors.masked_mlp.settings import MaskedMlpSettings
from host.detectors.parts.descent import FEWEST_WINDOWS
from host.detectors.parts.graph import Graph, Value
from host.detectors.parts.sampling import Span, thin, thinning_notes
from host.detectors.parts.sizing import SHRINKS, largest_that_fits

_SLOWEST_ROW = 5.0  # seconds between rows after down-sampling, as in the paper
_ROWS_TO_KEEP = 20_000


class MaskedMlp(Detector[MaskedMlpSettings]):
    """The score is the largest share of its limit (Eq. 12) that any tag's smoothed evidence reaches in any group."""

    name = "masked-mlp"
    settings_type = MaskedMlpSettings

    def rows_needed(self, tags: int) -> int:
        return self._reach(self.settings.decimate or 1) + FEWEST_WINDOWS

    def jobs(self, history: History) -> Sequence[Job]:
        groups, _ = self.plan(history)
        return [
            partial(group.learn, thin(history, self.settings.rows, self._reach(group.decimate), group.tags), self.seed)
            for group in groups.values()
        ]

    def assemble(self, history: History, results: Sequence[Any]) -> Fitted:
        groups, notes = self.plan(history)
        decimate = results[0].member.decimate
        steps = max(result.facts["epochs"] * result.facts["steps_per_epoch"] for result in results)
        notes += (f"{len(groups)} group{'s' * (len(groups) > 1)} of tags, up to {steps:,} training steps each",)
        notes += (f"looks at one sample in {decimate}",) if decimate > 1 else ()
        facts = {
            name: {"tags": [history.names[i] for i in group.tags], "width": group.width, **result.facts}
            for (name, group), result in zip(groups.items(), results, strict=True)
        }
        memory = decimate * max(1, round(2 * self.settings.half_life))
        notes += thinning_notes(history, self.settings.rows)
        return Fitted(self._fuse(history, results), notes, memory, facts={"groups": facts})

    def limit(self, held_out: NDArray[np.float32]) -> float | None:
        return 1.0 if self.settings.limit == "per-tag" else None

    def plan(self, history: History) -> tuple[dict[str, Group], tuple[str, ...]]:
        """The groups, sized for the device, and notes on that."""
        settings, span = self.settings, Span.of(history)
        everything = {"all": tuple(range(len(history.tags)))}
        members = stage_groups(history, history.stages) if settings.grouped else everything
        decimate = settings.decimate or self._decimation(history)

        def group(tags: tuple[int, ...], shrink: float) -> Group:
            embedding = settings.embedding or max(round(shrink * min(max(2 * len(tags), 16), 128)), 2)
            width = settings.width or max(round(shrink * min(max(4 * len(tags), 32), 256)), 4)
            return Group(settings, tags, span.select(tags), decimate, embedding, width)

        def sketch(groups: dict[str, Group]) -> Pipeline:
            return self._fuse(history, [group.sketch(number) for number, group in enumerate(groups.values())])

        if settings.embedding and settings.width:
            layouts = [(members, 1.0)]
        elif history.stages or len(members) == 1:
            layouts = [(members, shrink) for shrink in SHRINKS]
        else:  # overlap costs double, so a very small device gets a single group
            layouts = [(members, shrink) for shrink in SHRINKS[:5]] + [(everything, shrink) for shrink in SHRINKS[2:]]
        plans = [{name: group(tags, shrink) for name, tags in layout.items()} for layout, shrink in layouts]
        return largest_that_fits(plans, sketch, self.budget)

    def _reach(self, decimate: int) -> int:
        """The samples that one training window spans."""
        return (self.settings.window + self.settings.horizon) * decimate

    def _decimation(self, history: History) -> int:
        """Down-sample only a fast plant, and only if it has rows to spare."""
        longest = max(stop - start for start, stop in history.stretches)
        wanted = min(round(_SLOWEST_ROW / history.period), 5) if history.period else 1
        return max(min(wanted, len(history) // _ROWS_TO_KEEP, (longest - FEWEST_WINDOWS) // self._reach(1)), 1)

    def _fuse(self, history: History, groups: Sequence[TrainedGroup]) -> Pipeline:
        """Eqs. 13 and 14. A tag's expected value comes from the group that forecasts it best."""
        count, first = len(history.tags), 0
        places: list[list[tuple[float, int, int, float]]] = [[] for _ in range(count)]
        for group in groups:
            width = len(group.member.tags)
            limits = self.settings.limit_gain * group.highest + self.settings.limit_offset  # Eq. 12
            for i, tag in enumerate(group.member.tags):
                places[tag].append((group.typical[i], first + i, first + width + i, limits[i]))
            first += 2 * width
        graph = Graph(1, first + count)

        def shares(rank: int) -> Value:
            _, _, columns, limits = zip(*(found[rank % len(found)] for found in places), strict=True)
            return graph.input.gather(columns) / limits

        share = reduce(Value.maximum, map(shares, range(max(map(len, places)))))
        low, high = np.array([(tag.low, tag.high) for tag in history.tags]).T
        expected = graph.input.gather([min(found)[1] for found in places]).maximum(low).minimum(high)
        blame = share.square().square() * graph.input[:, first:]  # the power sets the worst tag apart from its echoes
        fuse = graph.finish(share.max(axis=1), blame, expected)
        return Pipeline(history.tags, tuple(group.member for group in groups), fuse)
