"""What runs on the gateway: the pack, the engines, SPOT, alarms, sources and MQTT."""
