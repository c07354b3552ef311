"""`plantwatch`: one name for every command. Each is imported only when it runs, so that the help comes at once."""

import sys
from argparse import RawDescriptionHelpFormatter
from collections.abc import Sequence
from importlib import import_module

from edge.errors import report, run_command
from edge.usage import Parser

# Installed as a script, this never looks in the working folder, where a user's own export.py may lie.
COMMANDS = {
    "check": ("host.check", "say what a history holds, and whether it is enough"),
    "train": ("host.train", "learn a plant's normal behaviour from its history"),
    "score": ("host.score", "print a score and an alarm for each row of a file"),
    "evaluate": ("host.evaluate", "show how a model would have behaved on a file"),
    "pack": ("export.pack", "turn a run into a pack for the agent or for firmware"),
    "agent": ("edge.commands.cli", "watch the plant: the same as edge-agent"),
    "console": ("host.console.command", "show every agent's alarms in a browser, and pass them on to a phone"),
    "simulate": ("firmware_sim.__main__", "run a pack on an emulated Cortex-M4"),
}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if not words or words[0] not in COMMANDS:
        return run_command(lambda: _parser().parse_args(words[:1]).command)  # the help, the version or an error
    try:
        command = import_module(COMMANDS[words[0]][0])
    except ImportError as error:
        if (ending := report(error)) is None:
            raise
        return ending
    code: int = command.main(words[1:], f"plantwatch {words[0]}")
    return code


def _parser() -> Parser:
    parser = Parser(
        "plantwatch",
        "Learn a plant's normal behaviour from its history, then watch it.",
        epilog="commands:\n" + "".join(f"  {name:<10}{text}\n" for name, (_, text) in COMMANDS.items()),
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_version()
    parser.add_argument("command", metavar="COMMAND", choices=COMMANDS, help="plantwatch COMMAND --help has its flags")
    return parser
