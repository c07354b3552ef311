"""Benchmarks: each module is a command that prints a table. None runs in the tests."""
