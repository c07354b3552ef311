"""Home Assistant's MQTT discovery: retained messages that tell it how to read the agent's own topics."""

import re
from zlib import crc32

from edge import __version__
from edge.config import Config
from edge.text import Payload, encode

# A shelved alarm, a settled one and a notice of wear do not ask for anyone now.
_CALLING = "value_json.alarms | rejectattr('shelved_until') | rejectattr('severity', 'eq', 'low')"
_LONGEST_STATE = 255  # characters


def _any_alarm(kind: str) -> Payload:
    template = f"{{{{ 'ON' if {_CALLING} | selectattr('kind', 'eq', '{kind}') | list else 'OFF' }}}}"
    return {"device_class": "problem", "value_template": template}


def announcements(config: Config) -> dict[str, Payload | None]:
    """Each discovery topic with its payload. None removes an entity that this agent no longer has."""
    state, health = ({"state_topic": config.topic(leaf)} for leaf in ("state", "health"))
    up = {
        "availability_topic": config.topic("health"),
        "availability_template": "{{ 'online' if value_json.status == 'up' else 'offline' }}",
    }
    text = f"{{{{ ({_CALLING} | map(attribute='text') | reverse | join(' ') or 'No alarm')[:{_LONGEST_STATE}] }}}}"
    running = {"device_class": "running", "value_template": "{{ 'ON' if value_json.status == 'up' else 'OFF' }}"}
    mode = {"entity_category": "diagnostic", "value_template": "{{ value_json.mode | default('down') }}"}
    press = encode({"v": 1, "command": "acknowledge", "by": "Home Assistant"}).decode()
    button = {"command_topic": config.topic("cmd"), "payload_press": press, **up}
    entities = {
        ("binary_sensor", "Process alarm"): state | up | _any_alarm("process"),
        ("binary_sensor", "Data alarm"): state | up | _any_alarm("data"),
        ("binary_sensor", "Agent"): health | running,
        ("sensor", "Alarm text"): state | up | {"value_template": text},
        ("sensor", "Standing alarms"): state | up | {"value_template": "{{ value_json.alarms | count }}"},
        ("sensor", "Mode"): health | mode,
        ("button", "Acknowledge"): button if config.broker.commands else None,
    }
    # Its ids take only a few characters, so a checksum keeps "pump 1" and "pump.1" apart.
    node = f"plantwatch_{_slug(config.device)}_{crc32(config.topic('').encode()):08x}"
    common = {
        "device": {"identifiers": [node], "name": config.device, "model": "plantwatch", "sw_version": __version__},
        "origin": {"name": "plantwatch"},
        "qos": 1,
    }
    return {
        f"{config.broker.home_assistant}/{component}/{node}/{_slug(name)}/config": entity
        and {"name": name, "unique_id": f"{node}_{_slug(name)}", **entity, **common}
        for (component, name), entity in entities.items()
    }


def _slug(name: str) -> str:
    return re.sub(r"[^a-z0-9-]+", "_", name.lower())
