"""Ctrl-C, and a missing extra, while a command's modules are still being imported."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SCRIPT = Path(sys.executable).with_name("plantwatch")
MODULES = ["host.check", "host.train", "host.score", "host.evaluate", "export.pack", "firmware_sim"]
HOST_COMMANDS = [[SCRIPT, "train"], [SCRIPT, "pack"], ["-mhost.train"], *(["-m", name] for name in MODULES)]
AGENT_COMMANDS = [["-m", "edge"], [SCRIPT.with_name("edge-agent")]]
HOOK = """\
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background would ignore it
class Hook:
    def find_spec(self, name, *_):
        if name == {module!r}:
            {action}
sys.meta_path.insert(0, Hook())
"""
CTRL_C = "signal.raise_signal(signal.SIGINT)"
MISSING = "raise ModuleNotFoundError(name=name)"


def start(command, folder, module, action):
    """Run Python with `command`, and have `action` happen when it imports `module`."""
    (folder / "sitecustomize.py").write_text(HOOK.format(module=module, action=action))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}
    return subprocess.run([sys.executable, *command], cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("command", HOST_COMMANDS + AGENT_COMMANDS, ids=lambda words: Path(words[-1]).name)
def test_ctrl_c_prints_nothing(command, tmp_path):
    done = start(command, tmp_path, "argparse", CTRL_C)
    assert (done.returncode, done.stderr) == (130, "")


@pytest.mark.parametrize("command", HOST_COMMANDS, ids=lambda words: Path(words[-1]).name)
def test_a_missing_extra_is_named_in_one_line(command, tmp_path):
    done = start(command, tmp_path, "numpy", MISSING)
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1 and "plantwatch[train]" in done.stderr


def test_a_fault_of_ours_keeps_its_traceback(tmp_path):
    assert "Traceback" in start(["-m", "host.check"], tmp_path, "argparse", MISSING).stderr


@pytest.mark.parametrize("command", [["-m", "mine"], ["mine/__init__.py"]])
def test_a_program_that_imports_plantwatch_keeps_its_handlers(command, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/__main__.py").touch()
    (tmp_path / "mine/__init__.py").write_text(
        "import host, signal, sys\n"
        "print(sys.excepthook is sys.__excepthook__, signal.getsignal(signal.SIGINT) is signal.default_int_handler)"
    )
    assert start(command, tmp_path, "", "pass").stdout == "True True\n"
