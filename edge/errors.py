"""The one kind of error that a user can mend, and how every command starts and ends without a traceback."""

import io
import os
import signal
import sys
from collections.abc import Callable, Iterable
from types import TracebackType

INTERRUPTED = 130  # the exit code after Ctrl-C
_PROGRAMS = ("plantwatch", "edge-agent", "edge", "host", "export", "firmware_sim")
_EXTRAS = {  # the smallest extra that brings each module
    "train": "jinja2 joblib matplotlib numpy pandas pyarrow pydantic python_calamine rich scipy sklearn threadpoolctl",
    "host": "ai_edge_litert flatbuffers onnx onnxruntime torch",
    "console": "apprise flask waitress werkzeug",
    "modbus": "pymodbus serial",
    "opcua": "asyncua",
    "dask": "dask distributed",
}


class InputError(ValueError):
    """A mistake in a file, a flag or a setting. The message is one line that names the cause and the remedy."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that names the known word nearest to `word`, or lists them when none is near."""
    from difflib import get_close_matches  # only ever needed on the way out

    choices = sorted(known)
    near = get_close_matches(word, choices, n=1)
    if near:
        return f"Did you mean {near[0]!r}?"
    return "Choose from: " + ", ".join(choices[:20]) + (", …" if len(choices) > 20 else ".")


def missing_extra(error: BaseException) -> str | None:
    """If `error` comes of an extra that is not installed: what is needed and how to get it, to follow "it needs"."""
    module = (error.name or "").partition(".")[0] if isinstance(error, ImportError) else ""
    extra = next((extra for extra, modules in _EXTRAS.items() if module in modules.split()), None)
    return extra and f'{module}, from plantwatch[{extra}]. In the project\'s folder: pip install ".[{extra}]"'


def guard_start_up() -> None:
    """If this process is one of our commands, keep tracebacks from its imports, which come before `run_command`.

    A program that merely imports plantwatch keeps its own handlers.
    """
    started = "".join(sys.orig_argv[-len(sys.argv) :][:1])  # a script, or -m's module
    by_module = sys.argv[:1] == ["-m"]
    name = started.removeprefix("-m").partition(".")[0] if by_module else os.path.basename(started)  # noqa: PTH119
    if name.removesuffix(".exe") in (_PROGRAMS if by_module else _PROGRAMS[:2]):
        sys.excepthook = _last_word
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, _quit)


def _quit(*_: object) -> None:
    """Nothing is open yet, and an import may swallow a KeyboardInterrupt or turn it into another error."""
    os._exit(INTERRUPTED)


def _last_word(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    if (code := report(error)) is not None:
        raise SystemExit(code)
    sys.__excepthook__(kind, error, trace)


def report(error: BaseException) -> int | None:
    """Print the one line for a user's mistake, and give the exit code. None if `error` is a fault of ours."""
    if any(isinstance(each, KeyboardInterrupt) for each in (error, error.__cause__, error.__context__)):
        return INTERRUPTED
    if isinstance(error, OSError) and error.filename:
        message = f"{error.filename}: {error.strerror}."
    elif isinstance(error, InputError | OSError):
        message = str(error)
    elif needed := missing_extra(error):
        message = f"this needs {needed}"
    else:
        return None
    print("error: " + " ".join(message.splitlines()), file=sys.stderr)
    return 2


def run_command(body: Callable[[], int | None]) -> int:
    """Run a command's body and return its exit code: 2, after one line on stderr, for a user's mistake.

    Output is UTF-8 whatever the code page, as a tag may be named in any script.
    """
    try:
        if signal.getsignal(signal.SIGINT) is _quit:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")
        code = body() or 0
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        # The reader has gone (`| head`). Python flushes stdout again at exit, which must not fail.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (Exception, KeyboardInterrupt) as error:
        if (ending := report(error)) is None:
            raise
        return ending
