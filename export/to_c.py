"""A pack as a folder of C that drops into a firmware project."""

import re
import struct
from collections.abc import Sequence
from pathlib import Path

import edge
from edge.atomic import write_atomically
from edge.errors import InputError
from edge.pack import Pack, check_pack, encode_for_core
from edge.pack.cost import arena_bytes, state_bytes

CORE = Path(edge.__file__).parent / "core"
_EXAMPLE = Path(__file__).parent / "example.c"
_WORDS_A_LINE = 8


def write_c(pack: Pack, folder: Path) -> None:
    """Write the core, the model and an example into `folder`. Other files there are left alone."""
    check_pack(pack)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and the C sources need a folder. Choose another name.")
    content = encode_for_core(pack)
    files = {path.name: path.read_bytes() for path in sorted(CORE.glob("*.[ch]"))}
    files["example/main.c"] = _EXAMPLE.read_bytes()
    files["plantwatch_model.h"] = _header(pack, len(content)).encode("ascii")
    files["plantwatch_model.c"] = _source(content).encode("ascii")
    (folder / "example").mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        write_atomically(folder / name, text)


def tag_identifiers(names: Sequence[str]) -> list[str]:
    """A C name for each tag. Tags that would share one all get their number added, so that none passes for another."""
    plain = [re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_").upper() for name in names]
    # Only these have a double underscore, so they cannot clash with a plain one.
    return [f"PW_TAG_{word}" + ("" if word and plain.count(word) == 1 else f"__{i}") for i, word in enumerate(plain)]


def _header(pack: Pack, size: int) -> str:
    tags = "\n".join(f"    {name} = {i}," for i, name in enumerate(tag_identifiers(pack.pipeline.names)))
    return f"""\
/* Written by python -m export.pack. Compile every .c file in this folder; example/main.c shows the calls. */
#ifndef PLANTWATCH_MODEL_H
#define PLANTWATCH_MODEL_H

#include "plantwatch.h"

#define PW_MODEL_ID "{re.sub(r"[^A-Za-z0-9]", "_", pack.model_id)}"
#define PW_MODEL_TAGS {len(pack.pipeline.tags)}
#define PW_MODEL_WARM_UP {pack.pipeline.warm_up} /* samples that get no score after a start */
#define PW_MODEL_PACK_BYTES {size}
#define PW_MODEL_ARENA_BYTES {arena_bytes(pack)}
#define PW_MODEL_STATE_BYTES {state_bytes(pack)}

/* Each tag's place in a sample. pw_tag_name gives the full names. */
enum {{
{tags}
}};

#ifdef __cplusplus
extern "C" {{
#endif

extern const uint32_t pw_model_pack[PW_MODEL_PACK_BYTES / 4];

#ifdef __cplusplus
}}
#endif

#endif
"""


def _source(content: bytes) -> str:
    words = [f"0x{word:08X}," for (word,) in struct.iter_unpack("<I", content)]
    lines = "\n".join("    " + " ".join(words[i : i + _WORDS_A_LINE]) for i in range(0, len(words), _WORDS_A_LINE))
    return f"""\
/* Written by python -m export.pack: the pack, as words so that it is aligned. */
#include "plantwatch_model.h"

const uint32_t pw_model_pack[PW_MODEL_PACK_BYTES / 4] = {{
{lines}
}};
"""
