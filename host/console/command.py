"""plantwatch console: a whole site's alarms in a browser, and on a phone."""

import logging
import signal
from argparse import Namespace
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from threading import Event, Thread
from typing import Any

from edge.errors import InputError, run_command
from edge.text import log
from edge.usage import Parser
from host.console.config import ConsoleConfig, load_config
from host.console.notify import TEST, Channel
from host.console.service import Console

_FLAGS = {
    "broker": ("URL", "mqtt://HOST or mqtts://HOST"),
    "config": ("FILE", "settings in TOML, as in configs/console.toml; flags override them"),
    "prefix": ("TOPIC", "the first part of the agents' topics (default: plantwatch)"),
    "state": ("DIR", "the folder for past alarms (default: ~/.local/state/plantwatch-console)"),
    "host": ("ADDRESS", "where to listen (default: 127.0.0.1); 0.0.0.0 is every network, and needs a password"),
    "password-file": ("FILE", "holds the pages' password"),
    "link": ("URL", "the console's address as a phone sees it, for links in notifications"),
}
# A large CSV waits for its reader, and does not pile up in memory.
_SERVER: dict[str, Any] = {"threads": 6, "max_request_body_size": 16_384, "outbuf_high_watermark": 1 << 18}


def main(argv: Sequence[str] | None = None, prog: str = "plantwatch console") -> int:
    parser = Parser(prog, "Show every agent's alarms in a browser, keep their history, and pass them on.")
    for name, (metavar, text) in _FLAGS.items():
        parser.add_argument(f"--{name}", metavar=metavar, help=text)
    parser.add_argument("--port", type=int, metavar="N", help="the pages' port (default: 8080)")
    text = "send calls and dead agents to these Apprise URLs: e-mail, ntfy, Telegram, Teams, webhooks"
    parser.add_argument("--notify", metavar="URL", nargs="+", action="extend", default=[], help=text)
    parser.add_argument("--test-notify", action="store_true", help="send each a test message, and stop")
    return run_command(lambda: _run(parser.parse_args(argv)))


def _run(arguments: Namespace) -> int:
    flags = vars(arguments)
    path, testing = flags.pop("config"), flags.pop("test_notify")
    config = load_config(path and Path(path), **flags)
    return _test(config) if testing else _serve(config)


def _test(config: ConsoleConfig) -> int:
    if not config.notify:
        raise InputError("there is nobody to notify. Give --notify URL.")
    channels = [Channel(name, url) for name, url in config.notify.items()]
    problems = [channel.send(TEST.title, TEST.body) for channel in channels]
    for channel, problem in zip(channels, problems, strict=True):
        print(f"{channel.name}: " + (f"failed. {problem}." if problem else "sent."))
    return int(any(problems))


def _serve(config: ConsoleConfig) -> int:
    from waitress.server import create_server

    from host.console.web import make_app

    if not config.broker.url:
        raise InputError("there is no broker to listen to. Give --broker mqtt://HOST.")
    password, stopping = config.password(), Event()
    host = f"[{config.host}]" if ":" in config.host.strip("[]") and config.host[0] != "[" else config.host
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # a short queue is no news
    with closing(Console(config)) as console:
        app = make_app(console, password)
        try:
            server = create_server(app, listen=f"{host}:{config.port}", **_SERVER)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or "this machine has no such address"
            raise InputError(f"cannot listen on {host}:{config.port}: {reason}. Change --port or --host.") from None
        console.start()
        Thread(target=server.run, name="web", daemon=True).start()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: stopping.set())
        log(f"the console is at http://{host}:{config.port}/")
        while not stopping.wait(0.5):
            console.tick()
    return 0
