"""What runs on the training host: reading files, detectors, calibration, evaluation and reports."""
