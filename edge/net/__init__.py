"""Reaching servers: addresses, TLS, retries and the MQTT link."""
