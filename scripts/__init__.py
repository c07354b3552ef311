"""Scripts for a checkout. They are not installed."""
