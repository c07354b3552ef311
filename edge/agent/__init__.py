"""The running agent: settings, alarms, the outbox, MQTT and health. `service` ties them together."""
