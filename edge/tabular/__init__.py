"""The rules for reading a plant's tables, which the host's reader and the agent's replay share."""
