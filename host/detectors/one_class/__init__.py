"""The one-class paper's five base detectors, which its ensemble combines."""
