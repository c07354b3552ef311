"""Turns a trained detector into a pack, and into ONNX, TFLite and C."""

import edge  # noqa: F401  (it guards a command's start-up, so it comes before any slow import)
