"""The `plantwatch` command."""

import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

from edge.commands import cli as agent_cli
from host import cli
from tests.plants import FIXTURES


@pytest.mark.parametrize("name", cli.COMMANDS)
def test_each_command_has_help_under_its_new_name(name, capsys):
    with pytest.raises(SystemExit):
        cli.main([name, "--help"])
    assert capsys.readouterr().out.startswith(f"usage: plantwatch {name} ")


@pytest.mark.parametrize("main", [cli.main, agent_cli.main])
def test_the_version(main, capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"plantwatch {version('plantwatch')}\n"


@pytest.mark.parametrize("words", [[], ["trian"]])
def test_a_wrong_command_gets_one_line(words, capsys):
    assert cli.main(words) == 2
    assert capsys.readouterr().err.count("\n") == 1


def test_the_help_imports_nothing_heavy():
    program = "import sys, host.cli\ntry: host.cli.main(['--help'])\nexcept SystemExit: print(*sys.modules)"
    shown = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "evaluate" in shown
    assert not {"numpy", "pandas", "pydantic", "paho"} & set(shown)


def test_a_users_own_export_py_is_not_run(tmp_path):
    for name in ("export", "host", "edge"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong one')")
    command = [Path(sys.executable).with_name("plantwatch"), "pack", FIXTURES / "run-v1"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert (tmp_path / "plantwatch.pack").is_file()
