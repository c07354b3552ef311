"""`edge-agent`. Each command imports only what it needs, because on a gateway every import costs memory."""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path

from edge.config import Config, load_config
from edge.errors import run_command
from edge.usage import Parser

_OPTIONS = {
    "config": ("FILE", "settings in TOML; flags override them"),
    "pack": ("FILE", "the model (default: plantwatch.pack)"),
    "source": ("URL", "a CSV file, - for standard input, mqtt://HOST/TOPIC, modbus://HOST or opc.tcp://HOST"),
    "broker": ("URL", "mqtt://HOST or mqtts://HOST"),
    "device": ("ID", "the agent's name in topics (default: the host's name)"),
    "state": ("DIR", "the folder for the outbox and the threshold (default: ~/.local/state/plantwatch/ID)"),
    "record": ("DIR", "also record the live samples in this folder"),
    "engine": ("NAME", "native (the default), numpy, onnx or tflite"),
}
_ALARM_COMMANDS = {
    "acknowledge": "tell everyone that an alarm has been seen",
    "shelve": "silence an alarm for a while",
    "unshelve": "end a shelf early",
}


def _add_options(parser: argparse.ArgumentParser, *names: str) -> None:
    for name in names:
        metavar, text = _OPTIONS[name]
        # With no default, an option given before the command's name is not overwritten by the command's own.
        parser.add_argument(f"--{name}", metavar=metavar, help=text, default=argparse.SUPPRESS)


def _parser(prog: str) -> argparse.ArgumentParser:
    parser = Parser(
        prog,
        description="Watch a plant's samples and publish alarms. Without --broker, events go to stdout as JSON lines.",
    )
    parser.add_version()
    _add_options(parser, *_OPTIONS)
    parser.add_argument("--rate", type=float, metavar="N", help="replay a file at N samples a second")
    parser.set_defaults(run=_run)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="other commands")

    def command(name: str, text: str, run: object, *options: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=text, description=text)
        _add_options(subparser, *options)
        subparser.set_defaults(run=run)
        return subparser

    record = command("record", "record a live source, for plantwatch train; needs no pack", _record, "config")
    record.add_argument("--source", metavar="URL", default=argparse.SUPPRESS, help="mqtt://, modbus:// or opc.tcp://")
    record.add_argument("--period", type=float, metavar="SECONDS", help="default: MQTT's own pace, or else 1")
    record.add_argument("--out", metavar="DIR", help="the folder (default: recording), or - to print one CSV")
    record.add_argument("--megabytes", type=float, metavar="N", help="the oldest days go beyond this (default: 500)")
    score = command("score", "print a file's scores as CSV", _score, "engine")
    score.add_argument("pack", metavar="PACK")
    score.add_argument("file", metavar="FILE", help="a CSV file, or - for standard input")
    info = command("info", "describe a pack and run its self-test", _info)
    info.add_argument("pack", metavar="PACK")
    command("watch", "print the alarms on a broker: every device's, or one's", _watch, "broker", "config", "device")
    running = ("config", "state", "device")
    status = command("status", "show a running agent's health and standing alarms", _status, *running)
    for subparser in (info, status):
        subparser.add_argument("--json", action="store_true", help="print JSON")
    for name, text in _ALARM_COMMANDS.items():
        subparser = command(name, text, _send, *running)
        subparser.add_argument("id", nargs="?", metavar="ALARM", help="its id (default: every standing alarm)")
        if name == "shelve":
            subparser.add_argument("--minutes", type=float, default=60, metavar="N", help="how long (default: 60)")
    accept = command("accept", "say that what an alarm shows is normal", _send, *running)
    accept.add_argument("id", metavar="ALARM", help="its id")
    rebaseline = command("rebaseline", "accept the process as it now runs as normal", _send, *running)
    rebaseline.add_argument("--samples", type=int, metavar="N", help="samples to learn from (default: 300)")
    return parser


def _config(arguments: argparse.Namespace) -> Config:
    flags = {name: getattr(arguments, name, None) for name in (*_OPTIONS, "rate", "period", "out", "megabytes")}
    path = flags.pop("config")
    return load_config(None if path is None else Path(path), **flags)


def _run(arguments: argparse.Namespace) -> None:
    from edge.agent.service import Service

    Service(_config(arguments)).run()


def _record(arguments: argparse.Namespace) -> None:
    from edge.commands.record import record

    record(_config(arguments), to_stdout=arguments.out == "-")


def _score(arguments: argparse.Namespace) -> None:
    from edge.agent.loaded import LoadedPack
    from edge.commands.score import score_file

    score_file(LoadedPack(Path(arguments.pack), getattr(arguments, "engine", None)), arguments.file, sys.stdout)


def _info(arguments: argparse.Namespace) -> None:
    from edge.agent.loaded import LoadedPack
    from edge.commands.info import info_lines, pack_info

    info = pack_info(LoadedPack(Path(arguments.pack), getattr(arguments, "engine", None)))
    print(json.dumps(info, indent=2) if arguments.json else "\n".join(info_lines(info)))


def _watch(arguments: argparse.Namespace) -> None:
    from edge.commands.watch import watch

    watch(_config(arguments), getattr(arguments, "device", None))


def _status(arguments: argparse.Namespace) -> None:
    from edge.agent.control import STATUS, ask_agent
    from edge.commands.info import status_lines

    status = ask_agent(_config(arguments).state_folder, STATUS)
    print(json.dumps(status, indent=2) if arguments.json else "\n".join(status_lines(**status)))


def _send(arguments: argparse.Namespace) -> None:
    import os

    from edge.agent.control import ask_agent

    given = vars(arguments)
    command = {"v": 1, "command": arguments.command, "id": given.get("id"), "samples": given.get("samples")}
    command["by"] = os.environ.get("SUDO_USER") or os.environ.get("USER") or None
    if "minutes" in given:
        command["seconds"] = 60 * arguments.minutes
    request = json.dumps({key: value for key, value in command.items() if value is not None})
    print(ask_agent(_config(arguments).state_folder, request.encode())["outcome"])


def main(argv: Sequence[str] | None = None, prog: str = "edge-agent") -> int:
    def body() -> None:
        arguments = _parser(prog).parse_args(argv)
        arguments.run(arguments)

    return run_command(body)
