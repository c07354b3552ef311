"""The main job as on an engineer's laptop: the light extra alone, nothing that Windows lacks, a legacy code page.

Python is only made to look so. No real Windows is used.
"""

import csv
import io
import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from tests.plants import small_plant, with_step, write_csv

ROOT = Path(__file__).parent.parent
FAULTY = "Давление 3"
LAPTOP = """\
import os, signal, sys

# What the standard library uses where it finds it.
import asyncio, getpass, multiprocessing.connection, pathlib, shutil, subprocess, tarfile

HEAVY = {"torch", "onnx", "onnxruntime", "ai_edge_litert", "tflite_runtime", "flatbuffers"}
POSIX = {"fcntl", "resource", "termios", "tty", "pty", "pwd", "grp", "syslog"}
OURS = ("edge", "host", "export", "firmware_sim")


class Absent:
    def find_spec(self, name, *_):
        if name.partition(".")[0] in HEAVY:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)


def windows_import(name, globals=None, *rest, real=__import__, **named):
    if name in POSIX and (globals or {}).get("__name__", "").startswith((*OURS, "__main__")):
        raise ModuleNotFoundError(f"No module named {name!r}", name=name)
    return real(name, globals, *rest, **named)


sys.meta_path.insert(0, Absent())
__builtins__["__import__"] = windows_import
for name in ("SIGHUP", "SIGUSR1", "SIGUSR2", "SIGALRM"):
    delattr(signal, name)
for name in ("O_DIRECTORY", "O_CLOEXEC", "O_NOFOLLOW", "fchmod", "fdatasync", "statvfs"):
    delattr(os, name)
"""


@pytest.fixture(scope="module")
def laptop(tmp_path_factory):
    """Runs `plantwatch` in a folder with a history and a faulty file, whose tags are named in Cyrillic."""
    folder = tmp_path_factory.mktemp("laptop")
    (folder / "sitecustomize.py").write_text(LAPTOP)
    tags = tuple(f"Давление {i + 1}" for i in range(len(small_plant(10).tags)))
    write_csv(replace(small_plant(400), tags=tags), folder / "history.csv")
    write_csv(replace(with_step(small_plant(200, seed=1), 2, 100, 200, 5), tags=tags), folder / "live.csv")
    legacy = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "PYTHONIOENCODING": "cp1252"}
    environment = os.environ | legacy | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}

    def run(*words, code=0):
        command = [Path(sys.executable).with_name("plantwatch"), *words]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, encoding="utf-8", timeout=600)
        assert done.returncode == code and "Traceback" not in done.stderr, done.stderr
        return done

    run("train", "--data", "history.csv", "--detector", "edge")
    run("pack", "--c", "firmware")
    run.folder = folder
    return run


pytestmark = pytest.mark.xdist_group("laptop")


def test_the_report_names_the_tags(laptop):
    assert FAULTY in (laptop.folder / "runs/latest/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("words", [["pack", "--onnx", "nets"], ["train", "--data", "history.csv", "--detector", "ae"]])
def test_what_was_asked_for_by_name_ends_with_the_extra(laptop, words):
    assert "plantwatch[host]" in laptop(*words, code=2).stderr.splitlines()[-1]


def test_check_names_the_tags(laptop):
    assert FAULTY in laptop("check", "history.csv").stdout


@pytest.mark.parametrize("command", [["score"], ["agent", "score"]])
def test_scores_name_the_faulty_tag(laptop, command):
    rows = list(csv.DictReader(io.StringIO(laptop(*command, "plantwatch.pack", "live.csv").stdout)))
    assert len(rows) == 200 and any(FAULTY in row["tags"] for row in rows)


def test_a_replay_raises_the_alarm(laptop):
    events = [json.loads(line) for line in laptop("agent", "--source", "live.csv").stdout.splitlines()]
    assert any(FAULTY in json.dumps(event, ensure_ascii=False) for event in events)


def test_training_says_in_one_line_what_needs_the_whole_install(laptop):
    done = laptop("train", "--data", "history.csv", "--out", "all")
    (line,) = [line for line in done.stderr.splitlines() if "plantwatch[host]" in line]
    assert "masked-mlp" in line and "tcn-ae" in line and "pca" in done.stdout
