"""What `edge-agent info` says of a pack's training."""

from dataclasses import replace

import pytest

from edge.commands.cli import main
from tests.edge.agent.rig import write_pack
from tests.plants import small_pack

TRAINED = {"time": "2026-03-02T10:15:30+00:00", "files": ["a.csv", "b.csv"], "rows": 40_320}


@pytest.mark.parametrize(
    ("trained", "line"),
    [
        (
            {**TRAINED, "from": "2026-02-01T00:00:00", "to": "2026-02-28T23:59:00"},
            "2026-03-02 10:15 UTC, on 40,320 rows from 2026-02-01 00:00 to 2026-02-28 23:59 in a.csv, b.csv",
        ),
        ({**TRAINED, "from": None, "to": None, "files": []}, "2026-03-02 10:15 UTC, on 40,320 rows"),
        ({"time": 5, "files": "\x1b", "rows": None}, "5, on rows"),
        (None, "the pack does not say when or on what"),
    ],
)
def test_info_says_when_and_on_what_a_pack_was_trained(tmp_path, capsys, trained, line):
    pack = replace(small_pack(), about={"trained": trained} if trained else {})
    assert main(["info", str(write_pack(tmp_path, pack))]) == 0
    assert f"\ntrained    {line}\n" in capsys.readouterr().out
