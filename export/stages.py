"""One run for each stage group, so that each stage's gateway needs only its own tags."""

import re
from dataclasses import replace

from edge.errors import InputError
from host.config import make_config
from host.data.history import make_history
from host.data.stages import stage_groups
from host.detectors import detector_class
from host.run import Run
from host.training import train


def stage_runs(run: Run, detector: str | None, target: str) -> dict[str, Run]:
    """`detector`, trained anew on each group's tags in the run's normal rows. The keys are safe as file names.

    A model of the whole plant judges each tag by all the others, so it cannot be cut apart.
    """
    name = run.pick(detector).model.name
    if detector_class(name).supervised:
        raise InputError(f"{name} needs labelled faults, which a run does not keep. Pack it whole, without --stages.")
    groups = stage_groups(make_history(run.normal), run.config["stages"])
    config = make_config(
        {**run.config, "detector": name, "target": target, "scheduler": None, "stages": {}, "history": {}}
    )
    runs: dict[str, Run] = {}
    for group, tags in groups.items():
        key = re.sub(r"[^\w-]+", "-", group).strip("-").lower()
        if not key or key in runs:
            raise InputError(f"the stage {group!r} gives no file name of its own. Rename it in [stages].")
        table = replace(run.normal.select([run.normal.tags[tag] for tag in tags]), name=f"stage {group}")
        runs[key] = replace(train(table, config), simulated=run.simulated, origin=run.origin)
    return runs
