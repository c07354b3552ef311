"""Commented settings, device budgets and the systemd unit. A package only so that they ship in the wheel."""
