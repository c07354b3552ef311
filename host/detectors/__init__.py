"""The detectors, one module each. A module is imported only when its detector is asked for, as some need torch."""

from importlib import import_module
from typing import Any

from edge.errors import InputError, suggest
from host.detectors.base import Detector

DEFAULT = "default"
_CLASSES = {
    DEFAULT: "default.Default",
    "linear": "baselines.linear.Linear",
    "masked-mlp": "masked_mlp.MaskedMlp",
    "cpatch-bls": "cpatch_bls.CpatchBls",
    "baae": "baae.Baae",
    "pca": "baselines.pca.Pca",
    "is-bls": "is_bls.IsBls",
    "ensemble": "ensemble.Ensemble",
    "ocsvm": "one_class.ocsvm.Ocsvm",
    "iforest": "one_class.iforest.Iforest",
    "ae": "one_class.ae.Ae",
    "lstm-ae": "one_class.lstm_ae.LstmAe",
    "tcn-ae": "one_class.tcn_ae.TcnAe",
}
NAMES = tuple(_CLASSES)  # of those in a run, the first that can be packed is the one to deploy


def detector_class(name: str) -> type[Detector[Any]]:
    if name not in _CLASSES:
        raise InputError(f"there is no detector {name!r}. {suggest(name, NAMES)}")
    module, _, attribute = _CLASSES[name].rpartition(".")
    found: type[Detector[Any]] = getattr(import_module(f"host.detectors.{module}"), attribute)
    return found
