"""The console as the real command, and a webhook and a mail server for it to call, all on loopback."""

import email.policy
import json
import subprocess
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread
from urllib.request import urlopen

from aiosmtpd.controller import Controller

from tests.edge.agent.rig import environment
from tests.edge.net.broker import free_port, listening, wait_until

HOSTILE = "=1+1 <img src=x onerror=\"document.title='run'\"> {{ 7 * 7 }}"


class RunningConsole:
    def __init__(self, folder, broker_url, *flags, config="down_seconds = 0\n"):
        self.port, self._log = free_port(), folder / "console.log"
        self.url = f"http://127.0.0.1:{self.port}"
        (folder / "console.toml").write_text(config)
        flags = "--config", "console.toml", "--broker", broker_url, "--port", self.port, "--state", "console", *flags
        self._folder, self._command = folder, [sys.executable, "-m", "host.console", *map(str, flags)]

    def start(self):
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(self._command, cwd=self._folder, env=environment(self._folder), stderr=log)
        wait_until(lambda: self.process.poll() is not None or ("connected to" in self.log and listening(self.port)))
        assert self.process.poll() is None, self.log
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return self._log.read_text()

    def get(self, path="/"):
        with urlopen(self.url + path) as response:
            return response.read().decode()

    __enter__ = start

    def __exit__(self, *_):
        self.kill()
        print(self.log)
        assert "Traceback" not in self.log


class Webhook:
    """Away until it is entered."""

    def __init__(self):
        self.port, self.received = free_port(), []
        self.url = f"json://127.0.0.1:{self.port}/hook"

    def __enter__(self):
        received = self.received

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                received.append(f"{message['title']}\n{message['message']}")
                self.send_response(200)
                self.end_headers()

        self._server = HTTPServer(("127.0.0.1", self.port), Handler)
        Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


class MailServer:
    """Away until it is entered."""

    def __init__(self):
        self.port, self.received, self.html = free_port(), [], []
        self.url = f"mailto://127.0.0.1:{self.port}?from=a@example.com&to=b@example.com&mode=insecure&format=html"

    async def handle_DATA(self, _server, _session, envelope):
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.html += [part.get_content() for part in mail.walk() if part.get_content_type() == "text/html"]
        self.received.append(f"{mail['subject']}\n{mail.get_body(['plain']).get_content()}")
        return "250 OK"

    def __enter__(self):
        self._server = Controller(self, "127.0.0.1", self.port, server_hostname="localhost", ready_timeout=60)
        self._server.start()
        return self

    def __exit__(self, *_):
        self._server.stop()
