"""From held-out scores and the false alarm dial to limits."""
