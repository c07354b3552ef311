"""Runs a pack on an emulated Cortex-M4, and simulates a PLC."""

import edge  # noqa: F401  (it guards a command's start-up, so it comes before any slow import)
