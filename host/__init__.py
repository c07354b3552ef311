"""What runs on the training host: reading files, detectors, calibration, evaluation and reports."""

import edge  # noqa: F401  (it guards a command's start-up, so it comes before any slow import)
