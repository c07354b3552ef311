"""The benchmark's extra rows for the neural papers: their ablations, and the ensemble's strategies."""

from typing import Any

# A row's label, its detector, and the settings that differ from that detector's defaults.
VARIANTS: list[tuple[str, str, dict[str, Any]]] = [
    ("masked-mlp, one group", "masked-mlp", {"grouped": False}),
    ("masked-mlp, no mask", "masked-mlp", {"mask_rate": 0.0}),
    ("masked-mlp, no filter", "masked-mlp", {"filter_taps": 1}),
    ("masked-mlp, per-tag limits", "masked-mlp", {"limit": "per-tag"}),
    ("baae, no pre-training", "baae", {"pretraining": False}),
    ("baae, no boosting", "baae", {"encoders": 1}),
    ("baae, no adversary", "baae", {"adversary": False}),
    ("baae, encoder alone", "baae", {"encoder_alone": True}),
    ("ensemble, voting", "ensemble", {"strategy": "voting"}),
    ("ensemble, averaging", "ensemble", {"strategy": "averaging"}),
    ("ensemble, weighted voting", "ensemble", {"strategy": "weighted-voting"}),
    ("ensemble, weighted averaging", "ensemble", {"strategy": "weighted-averaging"}),
    ("ensemble, Bayesian inference", "ensemble", {"strategy": "bayesian"}),
    ("ensemble, FENet of 2 layers", "ensemble", {"layers": 2}),
    ("ensemble, FENet of 3 layers", "ensemble", {"layers": 3}),
]
