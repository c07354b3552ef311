"""Health as Prometheus metrics."""

from collections.abc import Callable, Iterator
from http.server import BaseHTTPRequestHandler
from socket import AF_INET, AF_INET6
from socketserver import TCPServer
from threading import Thread
from typing import Any

from edge.config import MetricsConfig
from edge.errors import InputError
from edge.text import Payload


def render(health: Payload) -> str:
    """The text exposition format."""
    lines = []
    for name, kind, meaning, series in _families(health):
        lines += [f"# HELP plantwatch_{name} {meaning}", f"# TYPE plantwatch_{name} {kind}"]
        lines += [
            f"plantwatch_{name}{labels} {float(value)!r}" for labels, value in series.items() if value is not None
        ]
    return "\n".join(lines) + "\n"


def _labels(**labels: str) -> str:
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n"})
    return "{" + ",".join(f'{key}="{value.translate(escapes)}"' for key, value in labels.items()) + "}"


def _families(health: Payload) -> Iterator[tuple[str, str, str, dict[str, Any]]]:
    def by(label: str, values: Payload) -> dict[str, Any]:
        return {_labels(**{label: key.rsplit("_", 1)[0]}): value for key, value in values.items()}

    outbox = health["outbox"]
    about = _labels(device=health["device"], model=health["model"], engine=health["engine"])
    seconds = {key: value and value / 1e6 for key, value in health["latency"].items()}
    flash = {key: value for key, value in health["flash"].items() if key != "total_bytes"}
    yield "info", "gauge", "The model and engine in use.", {about: 1}
    yield "samples_total", "counter", "Samples and messages, by what became of them.", by("count", health["samples"])
    yield "score", "gauge", "The latest score.", {"": health["score"]}
    yield "threshold", "gauge", "The latest threshold.", {"": health["threshold"]}
    yield "drift", "gauge", "1 while the threshold is at its ceiling.", {"": health["drift"]}
    yield "alarms", "gauge", "Standing alarms.", by("kind", health["alarms"])
    yield "problems", "gauge", "Entries in health's list of problems.", {"": len(health["problems"])}
    yield "events_total", "counter", "The seq of the latest event.", {"": outbox["seq"]}
    yield "outbox_depth", "gauge", "Events that wait for the broker.", {"": outbox["depth"]}
    yield "outbox_dropped_total", "counter", "Events lost to a full outbox.", {"": outbox["dropped"]}
    yield "latency_seconds", "gauge", "Time taken by one sample, of the latest 1024.", by("stat", seconds)
    yield "ram_bytes", "gauge", "Resident memory.", by("stat", health["ram"])
    yield "flash_bytes", "gauge", "Storage in use.", by("part", flash)


class MetricsServer(TCPServer):
    """Serves /metrics, one request at a time. `status` gives the agent's answer to a status request."""

    allow_reuse_address = True

    def __init__(self, config: MetricsConfig, status: Callable[[], Payload]) -> None:
        self.status = status
        self.address_family = AF_INET6 if ":" in config.host else AF_INET
        try:
            super().__init__((config.host, config.port or 0), _Handler)
        except OSError as error:
            raise InputError(
                f"cannot serve metrics on {config.host}:{config.port}: {error.strerror}. Change [metrics]."
            ) from None
        Thread(target=self.serve_forever, name="metrics", daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A scraper that hangs up is not worth a traceback."""


class _Handler(BaseHTTPRequestHandler):
    server: MetricsServer
    timeout = 5

    def do_GET(self) -> None:
        if self.path.partition("?")[0] != "/metrics":
            self.send_error(404)
            return
        if not (health := self.server.status().get("health")):
            self.send_error(503)
            return
        body = render(health).encode()
        self.send_response(200)
        self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """A line for every scrape would wear out the card."""
