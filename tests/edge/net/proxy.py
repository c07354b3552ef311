"""A relay on loopback that makes a real Mosquitto behave as other brokers do."""

import socket
import threading
import time
from contextlib import suppress

from tests.edge.net.broker import free_port

CONNECT, PUBLISH = 1, 3
PASS, SWALLOW, HANG_UP = "pass", "swallow", "hang up"


def is_mqtt_5(kind, body):
    return kind == CONNECT and body[6] == 5


def topic_of(kind, body):
    return body[2 : 2 + int.from_bytes(body[:2])].decode() if kind == PUBLISH else ""


class Proxy:
    """`rule(kind, flags, body)` says what becomes of each packet from a client. The first answer comes `delay` late."""

    def __init__(self, port, rule=lambda *_: PASS, delay=0.0):
        self._target, self._rule, self._delay = port, rule, delay
        self._server = socket.create_server(("127.0.0.1", free_port()))
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._relay, args=self._server.accept()[:1], daemon=True).start()

    def _relay(self, client):
        with suppress(OSError, IndexError), client, socket.create_connection(("127.0.0.1", self._target)) as broker:
            threading.Thread(target=self._answer, args=(broker, client), daemon=True).start()
            try:
                with client.makefile("rb") as stream:
                    self._forward(stream, broker)
            finally:
                broker.shutdown(socket.SHUT_RDWR)
                client.shutdown(socket.SHUT_RDWR)

    def _forward(self, stream, broker):
        while True:
            head = stream.read(2)
            while head[-1] & 128:
                head += bytes([stream.read(1)[0]])
            body = stream.read(sum((byte & 127) << 7 * place for place, byte in enumerate(head[1:])))
            fate = self._rule(head[0] >> 4, head[0] & 15, body)
            if fate == HANG_UP:
                return
            if fate == PASS:
                broker.sendall(head + body)

    def _answer(self, broker, client):
        with suppress(OSError):
            time.sleep(self._delay)
            while content := broker.recv(1 << 16):
                client.sendall(content)
            client.shutdown(socket.SHUT_RDWR)
