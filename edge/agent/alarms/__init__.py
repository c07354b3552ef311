"""The alarms that operators see: their life, and what raises them."""
