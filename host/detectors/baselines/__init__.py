"""Yardsticks that every other detector must beat."""
