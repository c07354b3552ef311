"""A real Mosquitto on loopback and a client for it, which the agent's benchmarks and tests share."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion

from edge.errors import InputError

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
NO_MOSQUITTO = "this needs Mosquitto: sudo apt install mosquitto"
T = TypeVar("T")


def wait_until(condition: Callable[[], T | None], seconds: float = 60) -> T:
    """The first true result of `condition`."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still waiting after {seconds} s")
        time.sleep(0.02)
    return result


def free_port() -> int:
    """A free port below those that the kernel gives to clients, so that it stays free while its server restarts."""
    while True:
        port = 10_000 + int.from_bytes(os.urandom(2)) % 22_000
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Broker:
    """`port` is plain and open. Given `guarded` lines of configuration, `guarded_port` is a listener with them."""

    def __init__(self, folder: Path, guarded: Sequence[str] | None = None) -> None:
        self.port, self.guarded_port = free_port(), free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config, self._log = folder / "mosquitto.conf", folder / "mosquitto.log"
        lines = [f"user {getpass.getuser()}", "max_queued_messages 1000000", "set_tcp_nodelay true"]
        if guarded is None:
            lines += ["persistence true", f"persistence_location {folder}/"]
        else:
            lines += ["per_listener_settings true", f"listener {self.guarded_port} 127.0.0.1", *guarded]
        lines += [f"listener {self.port} 127.0.0.1", "allow_anonymous true"]
        self._config.write_text("\n".join(lines) + "\n")
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> Self:
        if not MOSQUITTO:
            raise InputError(NO_MOSQUITTO)
        with self._log.open("ab") as log:
            self._process = process = subprocess.Popen([MOSQUITTO, "-c", self._config], stdout=log, stderr=log)
        wait_until(lambda: process.poll() is not None or listening(self.port))
        if process.poll() is not None:
            raise RuntimeError(self._log.read_text())
        return self

    def stop(self) -> None:
        """Cleanly, so that Mosquitto saves what it has acknowledged."""
        if self._process:
            self._process.terminate()
            self._process.wait(60)
            self._process = None

    __enter__ = start

    def __exit__(self, *_: object) -> None:
        self.stop()


class Listener:
    """Has a lasting session, so it misses nothing while the broker restarts. `prepare` may set up TLS or a login."""

    def __init__(
        self, broker: Broker, topic: str = "plantwatch/#", prepare: Callable[[Client], object] | None = None
    ) -> None:
        self.received: list[MQTTMessage] = []
        ready = threading.Event()
        self.client = client = Client(CallbackAPIVersion.VERSION2, f"test-{os.urandom(4).hex()}", clean_session=False)
        client.on_connect = lambda *_: self._subscribe(topic)
        client.on_subscribe = lambda *_: ready.set()
        client.on_message = lambda _client, _data, message: self.received.append(message)
        client.reconnect_delay_set(1, 1)
        if prepare:
            prepare(client)
        client.connect("127.0.0.1", broker.guarded_port if prepare else broker.port)
        client.loop_start()
        wait_until(ready.is_set)

    def _subscribe(self, topic: str) -> None:
        self.client.subscribe(topic, qos=1)

    def publish(self, topic: str, payload: Any, qos: int = 1, retain: bool = False) -> MQTTMessageInfo:
        content = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        return self.client.publish(topic, content, qos, retain)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.client.disconnect()
        self.client.loop_stop()
