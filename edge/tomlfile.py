"""Reading a settings file, however an editor saved it."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from edge.errors import InputError


def read_toml(path: Path) -> dict[str, Any]:
    """The table in a TOML file. UTF-8 and UTF-16 with a byte-order mark, as Windows editors write them, are fine."""
    try:
        content = path.read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if wide else "utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error
