"""Runs a pack on an emulated Cortex-M4, and simulates a PLC."""
