"""The detectors, one module each. A module is imported only when its detector is asked for, as some need torch."""

from importlib import import_module
from typing import Any

from edge.errors import InputError, suggest
from host.detectors.base import Detector

DEFAULT = "default"
_CLASSES = {
    DEFAULT: "linear.Linear",
    "pca": "pca.Pca",
    "linear": "linear.Linear",
}
NAMES = tuple(_CLASSES)


def detector_class(name: str) -> type[Detector[Any]]:
    if name not in _CLASSES:
        raise InputError(f"there is no detector {name!r}. {suggest(name, NAMES)}")
    module, _, attribute = _CLASSES[name].rpartition(".")
    found: type[Detector[Any]] = getattr(import_module(f"host.detectors.{module}"), attribute)
    return found
