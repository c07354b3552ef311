"""Judging a history before training, and a model after it."""
