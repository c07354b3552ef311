"""What runs on the gateway: the pack, the engines, SPOT, alarms, sources and MQTT."""

from edge.errors import guard_start_up

__version__ = "0.2.0"

guard_start_up()
