"""Holding a pack to a device's budget, and saying what would fit when it does not."""

from pathlib import Path

from edge.errors import InputError
from edge.pack import Pack
from edge.pack.budget import Budget, built_in_targets, load_budget
from edge.pack.cost import Cost, pack_cost
from edge.pack.pipeline import Pipeline
from host.run import Run
from host.terminal import size_text


def check_fit(pack: Pack, budget: Budget, run: Run) -> Cost:
    """The cost of `pack`. Raises InputError if it is over `budget`."""
    cost = pack_cost(pack, budget.kind)
    if cost.load(budget) <= 1:
        return cost
    excess = [
        f"{what} {size_text(sum(parts.values()))} of {size_text(limit)} ({largest_first(parts)})"
        for what, parts, limit in (("flash", cost.flash, budget.flash_bytes), ("RAM", cost.ram, budget.ram_bytes))
        if sum(parts.values()) > limit
    ]
    if cost.operations > budget.operations:
        excess.append(f"{cost.operations:,} of {budget.operations:,} operations per sample")
    raise InputError(
        f"{pack.about['detector']} does not fit {budget.name}: it needs {' and '.join(excess)}. "
        f"Try {'; or '.join(_remedies(pack, budget, run))}."
    )


def largest_first(parts: dict[str, int]) -> str:
    return ", ".join(f"{name} {size_text(parts[name])}" for name in sorted(parts, key=parts.__getitem__, reverse=True))


def _fits(pack: Pack, budget: Budget) -> bool:
    return pack_cost(pack, budget.kind).load(budget) <= 1


def _remedies(pack: Pack, budget: Budget, run: Run) -> list[str]:
    remedies = []
    if Path(run.config["target"]).stem != budget.name:
        remedies.append("training again with this --target, which sizes the models to it")
    if pack.about["precision"] != "int8":
        remedies.append("--precision int8")
    models = [trained.model for trained in run.trained.values()]
    packs = {m.name: m.calibration.pack(m.scorer, m.period) for m in models if isinstance(m.scorer, Pipeline)}
    if small := [name for name, other in packs.items() if _fits(other, budget)]:
        remedies.append(f"--detector {' or '.join(small)}")
    roomy = sorted((b for b in map(load_budget, built_in_targets()) if _fits(pack, b)), key=lambda b: b.ram_bytes)
    if roomy:
        remedies.append(f"--target {roomy[0].name}")
    return [*remedies, "fewer tags, with --stages here or --ignore in training"]
