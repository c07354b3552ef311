"""A real Mosquitto on loopback, and a subscriber that holds every payload to the schema.

with Broker(tmp_path) as broker, Subscriber(broker) as subscriber:
    ...  # run something with broker.url
    subscriber.wait_for("alarm", event="raised")
"""

import json
from functools import cache
from pathlib import Path

import jsonschema
import pytest

import configs
from benchmarks.agent_broker import MOSQUITTO, NO_MOSQUITTO, Broker, Listener, free_port, listening, wait_until

__all__ = ["Broker", "Subscriber", "checked", "free_port", "listening", "needs_mosquitto", "wait_until"]

needs_mosquitto = pytest.mark.skipif(not MOSQUITTO, reason=NO_MOSQUITTO)
SCHEMA = json.loads((Path(configs.__file__).parent / "mqtt.schema.json").read_text())


@cache
def _validator(leaf):
    return jsonschema.Draft202012Validator({"$ref": f"#/$defs/{leaf}", "$defs": SCHEMA["$defs"]})


def _refuse(constant):
    raise ValueError(f"{constant} is not strict JSON")


def checked(leaf, content):
    """The payload in `content`, which must be strict JSON that fits the topic's schema, with no unlisted field."""
    payload = json.loads(content, parse_constant=_refuse)
    _validator(leaf).validate(payload)
    assert set(payload) <= set(SCHEMA["$defs"][leaf]["properties"])
    return payload


class Subscriber(Listener):
    def __init__(self, *arguments, **options):
        self._checked = []
        super().__init__(*arguments, **options)

    def payloads(self, leaf, **wanted):
        """What has come on the topics that end in `leaf`, and has the `wanted` fields."""
        for message in self.received[len(self._checked) :]:
            last = message.topic.rpartition("/")[2]
            self._checked.append((last, None if last == "cmd" else checked(last, message.payload)))
        return [payload for last, payload in self._checked if last == leaf and wanted.items() <= payload.items()]

    def wait_for(self, leaf, where=lambda payload: True, **wanted):
        return wait_until(lambda: next(filter(where, self.payloads(leaf, **wanted)), None))

    def __exit__(self, *failure):
        super().__exit__(*failure)
        self.payloads("alarm")
