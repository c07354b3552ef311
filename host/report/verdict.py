"""The top of the report: which model to deploy, why, and the false alarms to expect."""

from dataclasses import dataclass, field

import numpy as np

from edge.errors import InputError
from edge.pack.budget import DEFAULT_TARGET, Budget, load_budget
from edge.pack.cost import Cost, bare_pack, pack_cost
from edge.pack.pipeline import Pipeline
from host.data.table import DAY, runs_of
from host.data.wording import counted, number, span
from host.detectors import DEFAULT
from host.evaluation.metrics import Evaluation
from host.model import Model, judge
from host.run import Run, Trained
from host.terminal import size_text
from host.threshold.calibration import describe_rate

_QUIET_ROWS = 60_000


@dataclass(frozen=True)
class Tile:
    title: str
    figure: str
    detail: str
    warning: bool = False


@dataclass(frozen=True)
class Advice:
    headline: str
    reasons: list[str]
    tiles: list[Tile]
    cautions: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Footprint:
    budget: Budget
    cost: Cost

    @property
    def load(self) -> float:
        return self.cost.load(self.budget)


def footprint(model: Model, run: Run | None) -> Footprint | None:
    """The cost of `model` as float32 on the run's target. None if it runs on the host only."""
    if not isinstance(model.scorer, Pipeline):
        return None
    try:
        budget = load_budget(run.config["target"] if run else DEFAULT_TARGET)
    except InputError:  # the run's own budget file has since moved
        budget = load_budget()
    return Footprint(budget, pack_cost(bare_pack(model.scorer), budget.kind))


def quiet_record(trained: Trained) -> tuple[int, int]:
    """The alarms on the newest normal rows that the detector was not trained on, and how many rows those are."""
    scores = trained.held_out[np.isfinite(trained.held_out)][-_QUIET_ROWS:]
    return len(runs_of(judge(scores, (0,), trained.model.calibration)[1])) if len(scores) else 0, len(scores)


def training_verdict(run: Run, history_caution: str | None) -> Advice:
    trained = run.pick()
    model, size = trained.model, footprint(trained.model, run)
    if size is None:
        headline = "Nothing in this run can be deployed"
        reasons = [
            f"{model.name} runs on the host only. Train again with --detector edge for a model that fits a device."
        ]
    else:
        headline = f"Deploy {_called(model)} on {size.budget.name}"
        if size.load > 1:
            headline = f"{_called(model).capitalize()} is the one to deploy, but may not fit {size.budget.name}"
        reasons = _why(run)
    alarms, rows = quiet_record(trained)
    unseen = (
        f"in {span(rows, run.period)} of normal running that it was not trained on. Those rows also set the threshold."
    )
    tiles = [_aim_tile(model, run)]
    if trained.quality and trained.quality.events:
        tiles += _measured_tiles(trained.quality, model, run.simulated)
    else:
        tiles += [Tile("Alarms on normal history", f"{alarms:,}", unseen), *_injected_tile(trained)]
    cautions = [*filter(None, [history_caution]), *map(_sentence, model.calibration.notes)]
    return Advice(headline, reasons, [*tiles, _size_tile(size)], cautions + _doubts(trained.quality, model))


def evaluation_verdict(model: Model, result: Evaluation | None, alarms: int, run: Run | None) -> Advice:
    name = _called(model).capitalize()
    if result is None:
        headline, tiles = f"{name} raised {counted(alarms, 'alarm')}", []
    else:
        false = counted(result.false_alarms, "false alarm")
        found = f"found {result.events_found:,} of {counted(result.events, 'fault')}, with {false}"
        headline = f"{name} {found}" if result.events else f"{name} raised {false} on data with no fault"
        tiles = _measured_tiles(result, model, False)
    reasons = []
    if run and run.pick().deployable:
        chosen = "It is" if run.default == model.name else f"Not this one but {_called(run.pick().model)} is"
        why, *more = _why(run)
        reasons += [f"{chosen} the model to deploy. {why}", *more]
    if run and run.simulated:
        reasons.append("It was trained on the demo plant, a simulated water works.")
    cautions = [*_doubts(result, model), *map(_sentence, model.calibration.notes)]
    return Advice(headline, reasons, [_aim_tile(model, run), *tiles, _size_tile(footprint(model, run))], cautions)


def _called(model: Model) -> str:
    return f"the {model.name} model" if model.name != "pack" else "the pack"


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def _why(run: Run) -> list[str]:
    """The reason for the run's choice in plain words, then the detector's own account, if it gives one."""
    if run.default == DEFAULT:
        plain = "It was built for this plant with no labels and no tuning, and it names the tags at fault."
    elif sum(trained.deployable for trained in run.trained.values()) == 1:
        plain = "It is the only detector in this run that a device can run."
    else:
        plain = "Of this run's detectors that a device can run, it comes first in plantwatch's order of preference."
    own = run.pick().facts.get("why")
    return [plain, _sentence(str(own))] if own else [plain]


def _aimed_rate(model: Model) -> float | None:
    """The false alarms per sample that the threshold is set for. SPOT's risk is per span of samples."""
    return None if model.calibration.fixed else model.calibration.spot.risk / model.calibration.alarm.span


def _aim_tile(model: Model, run: Run | None) -> Tile:
    rate, title = _aimed_rate(model), "False alarms to expect"
    if rate is None:
        return Tile(title, "Not set", "This method has a fixed limit of its own, which aims at no rate.", True)
    figure = _how_often(rate * DAY / model.period) if model.period else f"1 in {1 / rate:,.0f} samples"
    if run and rate * np.isfinite(run.pick(model.name).held_out).sum() < 1:
        return Tile(title, figure, "is what the threshold is set for. The history is too short to confirm it.", True)
    return Tile(title, figure, "is what the threshold is set for, while the plant runs as it did in the history.")


def _how_often(daily: float) -> str:
    return f"{number(daily, digits=2)} a day" if daily > 0.95 else f"1 in {number(1 / daily, digits=2)} days"


def _too_noisy(result: Evaluation, model: Model) -> bool:
    """Whether there were more false alarms than chance explains at the rate aimed for."""
    rate = _aimed_rate(model)
    due = (rate or 0) * result.rows
    return rate is not None and result.false_alarms > due + 3 * due**0.5 + 1


def _measured_tiles(result: Evaluation, model: Model, simulated: bool) -> list[Tile]:
    daily = result.false_alarms_per_day
    often = f"or {_how_often(daily)}. " if daily else ""
    share = "No row was labelled normal."
    if result.false_alarm_rate is not None:
        lingering = (
            ", as true alarms outlasted their faults" if result.false_alarm_rate and not result.false_alarms else ""
        )
        share = f"{often}{result.false_alarm_rate:.1%} of the normal rows were in alarm{lingering}."
    tiles = [Tile("False alarms seen", f"{result.false_alarms:,}", share, _too_noisy(result, model))]
    if result.events:
        delay = result.mean_delay_samples
        soon = "" if delay is None else f"after {span(delay, model.period)} on average. "
        detail = f"{soon}{result.recall:.0%} of the faulty rows were in alarm."
        title = "Simulated faults found" if simulated else "Labelled faults found"
        tiles.append(Tile(title, f"{result.events_found:,} of {result.events:,}", detail, not result.events_found))
    return tiles


def _injected_tile(trained: Trained) -> list[Tile]:
    shares = list(trained.facts.get("found_by_kind", {}).values())
    detail = "of the faults that were injected into the history to test it, averaged over their kinds."
    return [Tile("Injected faults found", f"{np.mean(shares):.0%}", detail)] if shares else []


def _size_tile(size: Footprint | None) -> Tile:
    if size is None:
        return Tile("Device budget used", "Host only", "This detector cannot be packed for a device.", True)
    memory = f"{size_text(size.cost.ram_bytes)} of RAM and {size_text(size.cost.flash_bytes)} of flash"
    return Tile("Device budget used", f"{size.load:.0%}", f"on {size.budget.name}: {memory}.", size.load > 1)


def _doubts(result: Evaluation | None, model: Model) -> list[str]:
    doubts = []
    if result and (rate := _aimed_rate(model)) and _too_noisy(result, model):
        doubts.append(
            f"It raised more false alarms than the {describe_rate(rate, model.period)} that it is set for. "
            "If the plant has changed since the history, train again with newer data."
        )
    if result and result.false_alarm_rate and result.false_alarm_rate > 0.1:
        doubts.append(f"It was in alarm for {result.false_alarm_rate:.0%} of the time that is labelled normal.")
    if result and result.f1 is not None and result.always_alarm_f1 and result.f1 <= result.always_alarm_f1:
        doubts.append(f"Its F1 is {result.f1:.2f}, and an alarm that is always on gets {result.always_alarm_f1:.2f}.")
    return doubts
