"""A Modbus device whose every answer a test decides, and a source that polls."""

import os
import socket
import struct
import threading
import tty
from contextlib import contextmanager, suppress
from select import select

from edge.config import Config
from edge.sources import open_source
from edge.sources.inbox import Inbox
from tests.edge.net.broker import wait_until


@contextmanager
def polling(url, tags, period=0.05, **settings):
    inbox = Inbox()
    source = open_source(Config.parse({"source": {"url": url, "tags": tags, **settings}}), list(tags), period, inbox)
    source.start()
    try:
        yield source, inbox
    finally:
        source.stop()


def taken(inbox, count):
    return [wait_until(inbox.take) for _ in range(count)]


def floats(*values):
    return list(struct.unpack(f">{2 * len(values)}H", struct.pack(f">{len(values)}f", *values)))


def with_crc(frame):
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 if crc & 1 else crc >> 1
    return frame + crc.to_bytes(2, "little")


class Device:
    """`answer(unit, address, count)` gives registers, an exception code, or None for silence."""

    def __init__(self, answer, framing="tcp", *, hang_up=False):
        self._answer, self._rtu, self._hang_up = answer, framing != "tcp", hang_up
        self._stopping = threading.Event()
        if framing == "serial":
            self._ends = os.openpty()
            tty.setraw(self._ends[1])
            self.url = f"modbus://{os.ttyname(self._ends[1])}"
            self._thread = threading.Thread(target=self._converse, args=self._ends[:1])
        else:
            self._ends, server = (), socket.create_server(("127.0.0.1", 0))
            self.url = f"modbus://127.0.0.1:{server.getsockname()[1]}/1"
            self._thread = threading.Thread(target=self._serve, args=(server,))

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        for end in self._ends:
            os.close(end)

    def _ready(self, source):
        while not self._stopping.is_set():
            if select([source], [], [], 0.05)[0]:
                return True
        return False

    def _serve(self, server):
        with server:
            while self._ready(server):
                with server.accept()[0] as connection, suppress(OSError):
                    self._converse(connection.fileno())

    def _converse(self, channel):
        while self._ready(channel) and (request := os.read(channel, 256)):
            if self._rtu and with_crc(request[:6]) != request:
                continue
            unit, function, address, count = struct.unpack(">BBHH", request[:6] if self._rtu else request[6:])
            if (answer := self._answer(unit, address, count)) is None:
                continue
            if isinstance(answer, int):
                body = bytes([unit, function | 0x80, answer])
            else:
                body = struct.pack(f">BBB{len(answer)}H", unit, function, 2 * len(answer), *answer)
            os.write(channel, with_crc(body) if self._rtu else request[:4] + struct.pack(">H", len(body)) + body)
            if self._hang_up:
                return
