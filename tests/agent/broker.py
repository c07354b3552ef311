"""A real Mosquitto on loopback, and a subscriber that holds every payload to the schema.

with Broker(tmp_path) as broker, Subscriber(broker) as subscriber:
    ...  # run something with broker.url
    subscriber.wait_for("alarm", event="raised")
"""

import getpass
import json
import os
import shutil
import socket
import subprocess
import threading
import time
from functools import cache
from pathlib import Path

import jsonschema
import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

import configs

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
needs_mosquitto = pytest.mark.skipif(not MOSQUITTO, reason="needs Mosquitto: sudo apt install mosquitto")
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


def wait_until(condition, seconds=60):
    """The first true result of `condition`."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Broker:
    """`port` is plain and open. Given `guarded` lines of configuration, `guarded_port` is a listener with them."""

    def __init__(self, folder, guarded=None):
        self.port, self.guarded_port = free_port(), free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config, self._log = folder / "mosquitto.conf", folder / "mosquitto.log"
        lines = ["per_listener_settings true", f"user {getpass.getuser()}", "max_queued_messages 1000000"]
        lines += ["persistence true", f"persistence_location {folder}/", "set_tcp_nodelay true"]
        if guarded is not None:
            lines += [f"listener {self.guarded_port} 127.0.0.1", *guarded]
        lines += [f"listener {self.port} 127.0.0.1", "allow_anonymous true"]
        self._config.write_text("\n".join(lines) + "\n")
        self._process = None

    def start(self):
        with self._log.open("ab") as log:
            self._process = subprocess.Popen([MOSQUITTO, "-c", self._config], stdout=log, stderr=log)
        wait_until(lambda: self._process.poll() is not None or listening(self.port))
        assert self._process.poll() is None, self._log.read_text()
        return self

    def stop(self):
        """Cleanly, so that Mosquitto saves what it has acknowledged."""
        if self._process:
            self._process.terminate()
            self._process.wait(60)
            self._process = None

    __enter__ = start

    def __exit__(self, *_):
        self.stop()


class Subscriber:
    """Has a lasting session, so it misses nothing while the broker restarts."""

    def __init__(self, broker, topic="plantwatch/#", tls=None, port=None, login=None):
        self._received, self._checked = [], []
        self._ready = threading.Event()
        self._client = client = Client(CallbackAPIVersion.VERSION2, f"test-{os.urandom(4).hex()}", clean_session=False)
        client.on_connect = lambda *_: client.subscribe(topic, qos=1)
        client.on_subscribe = lambda *_: self._ready.set()
        client.on_message = lambda _client, _data, message: self._received.append(message)
        client.reconnect_delay_set(0.1, 0.5)
        if tls:
            client.tls_set_context(tls)
        if login:
            client.username_pw_set(*login)
        client.connect("127.0.0.1", port or broker.port)
        client.loop_start()
        assert self._ready.wait(60)

    def payloads(self, leaf, **wanted):
        """What has come on the topics that end in `leaf`, and has the `wanted` fields."""
        for message in self._received[len(self._checked) :]:
            last = message.topic.rpartition("/")[2]
            self._checked.append((last, None if last == "cmd" else checked(last, message.payload)))
        return [payload for last, payload in self._checked if last == leaf and wanted.items() <= payload.items()]

    def wait_for(self, leaf, where=lambda payload: True, **wanted):
        return wait_until(lambda: next(filter(where, self.payloads(leaf, **wanted)), None))

    def publish(self, topic, payload, qos=1, retain=False):
        content = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        return self._client.publish(topic, content, qos, retain)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self._client.disconnect()
        self._client.loop_stop()
        if not failure:
            self.payloads("alarm")
