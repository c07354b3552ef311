"""What runs on the gateway: the pack, the engines, SPOT, alarms, sources and MQTT."""

__version__ = "0.2.0"
