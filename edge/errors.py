"""The one kind of error that a user can mend, and how every command reports it."""

import os
import sys
from collections.abc import Callable, Iterable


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


def run_command(body: Callable[[], int | None]) -> int:
    """Run a command's body and return its exit code: 2, after one line on stderr, for a user's mistake."""
    try:
        code = body() or 0
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        # The reader has gone (`| head`). Python flushes stdout again at exit, which must not fail.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except InputError as error:
        message = str(error)
    except OSError as error:
        message = f"{error.filename}: {error.strerror}." if error.filename else str(error)
    except KeyboardInterrupt:
        return 130
    print("error: " + " ".join(message.splitlines()), file=sys.stderr)
    return 2
