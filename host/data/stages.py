"""Overlapping groups of tags that belong together: a stage of the process with its neighbour."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from itertools import pairwise
from math import ceil

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from edge.errors import InputError, suggest
from host.data.history import History

Groups = dict[str, tuple[int, ...]]

STAGE_TAGS = 8  # in a stage that correlation finds
MOST_STAGES = 16
_NAMED_SHARE = 0.75  # of the tags must carry a stage in their name, for the names to be trusted
_CORRELATION_CELLS = 2_000_000
_STAGE_IN_NAME = (
    re.compile(r"(\d{1,2}[A-Z]?)[_-][A-Z]", re.IGNORECASE),  # 2A_AIT_001_PV
    re.compile(r"(?:.*[\\/.: _])?[A-Z]{1,5}[ _-]?(\d{1,2})\d\d(?!\d)", re.IGNORECASE),  # LIT101, Site/P-1203.PV
)


def stage_groups(history: History, given: Mapping[str, Sequence[str]] | None = None) -> Groups:
    """Each group's name and its tags' numbers, ascending. Every tag is in at least one group.

    `given` maps a group's name to tag names or patterns such as "*1??"; tags that it leaves out form the group "other".
    Without it, stages are read from the tags' names, or else found by correlation, and each is joined with the next.
    A plant with fewer than three stages is the one group "all".
    """
    if given:
        return _given_groups(history.names, given)
    stages = _named_stages(history)
    prefix = "stages" if stages else "related"
    stages = stages or _correlated_stages(history)
    if len(stages) < 3:
        return {"all": tuple(range(len(history.tags)))}
    return {f"{prefix}-{a}-{b}": tuple(sorted(stages[a] + stages[b])) for a, b in pairwise(stages)}


def _given_groups(names: Sequence[str], given: Mapping[str, Sequence[str]]) -> Groups:
    groups = {}
    for group, patterns in given.items():
        members: set[int] = set()
        for pattern in patterns:
            # A tag's own name comes first, as names such as Flow[1] read as patterns too.
            exact = [names.index(pattern)] if pattern in names else []
            found = exact or [i for i, name in enumerate(names) if fnmatchcase(name, pattern)]
            if not found:
                raise InputError(f"group {group!r} lists {pattern!r}, which matches no tag. {suggest(pattern, names)}")
            members.update(found)
        if not members:
            raise InputError(f"group {group!r} is empty. List its tags, or remove it.")
        groups[group] = tuple(sorted(members))
    if rest := set(range(len(names))).difference(*groups.values()):
        groups["other"] = tuple(sorted(rest.union(groups.get("other", ()))))
    return groups


def _named_stages(history: History) -> dict[str, list[int]]:
    """Stages in the order of their numbers, or none. A tag with no stage joins that of the tag it follows best."""
    for pattern in _STAGE_IN_NAME:
        matches = enumerate(map(pattern.match, history.names))
        stage_of = {i: match[1].upper().lstrip("0") or "0" for i, match in matches if match}
        labels = sorted(set(stage_of.values()), key=lambda label: (int(re.sub(r"\D", "", label) or 0), label))
        if len(stage_of) < _NAMED_SHARE * len(history.tags) or not 2 <= len(labels) <= len(stage_of) / 2:
            continue
        named = list(stage_of)
        if len(named) < len(history.tags):
            nearest = _likeness(history)[:, named].argmax(axis=1)
            stage_of = {i: stage_of.get(i, stage_of[named[j]]) for i, j in enumerate(nearest)}
        return {label: [i for i, stage in stage_of.items() if stage == label] for label in labels}
    return {}


def _correlated_stages(history: History) -> dict[str, list[int]]:
    """The tags in a line, with those that move together side by side, cut into equal stages."""
    count = min(ceil(len(history.tags) / STAGE_TAGS), MOST_STAGES)
    if count < 3:
        return {}
    distances = squareform(1 - _likeness(history), checks=False)
    order = leaves_list(linkage(distances, "average", optimal_ordering=len(history.tags) <= 500))
    return {str(number): part.tolist() for number, part in enumerate(np.array_split(order, count), start=1)}


def _likeness(history: History) -> NDArray[np.float64]:
    """The size of each pair of tags' correlation, from 0 to 1. Movement below the noise floor counts for little."""
    rows = history.values[history.window_ends(1, most=_CORRELATION_CELLS // len(history.tags))]
    covariance = np.atleast_2d(np.cov(rows, rowvar=False, bias=True))
    spread = np.sqrt(np.diag(covariance) + history.floor**2)
    likeness: NDArray[np.float64] = np.minimum(np.abs(covariance / np.outer(spread, spread)), 1)
    return likeness
