"""A worn card: damage to any line or file, and a folder that is full, read-only or gone. The disks are real ones."""

import os
import shutil

import pytest

from benchmarks.agent_disk import SmallDisk
from edge.agent.state.outbox import Outbox
from edge.agent.state.store import StateFolder
from edge.errors import InputError
from tests.edge.agent.rig import Rig, Running, edge_agent, faulty, quiet, story, write_pack
from tests.edge.net.broker import Broker, Subscriber, needs_mosquitto, wait_until
from tests.plants import with_step, write_csv

RAISED, CLEARED = ("raised", "process"), ("cleared", "process")
DISK, DISK_MENDED = ("raised", "disk"), ("cleared", "disk")
FILES = ("outbox", "reserve", "learned", "lock")


@pytest.fixture
def disk(tmp_path):
    with SmallDisk(tmp_path / "disk") as disk:
        yield disk


def second_fault_standing(folder):
    """An agent that has told of one fault from start to end, and of a second in the same tag."""
    table = with_step(faulty(50, 100, 400), 2, 250, 300, 6)
    rig = Rig(folder).feed(table.rows(0, 280))
    rig.agent.save()
    assert story(rig.events()) == [RAISED, CLEARED, RAISED]
    return rig, table.rows(280)


def test_any_one_damaged_line_leaves_an_agent_that_ends_every_alarm(tmp_path):
    rig, rest = second_fault_standing(tmp_path)
    files = {name: (rig.path / name).read_bytes() for name in FILES}
    lines = files["outbox"].splitlines(keepends=True)
    for place, line in enumerate(lines):
        damaged = b"".join([*lines[:place], line[:20] + b"#" + line[21:], *lines[place + 1 :]])
        for name, content in (files | {"outbox": damaged}).items():
            (rig.path / name).write_bytes(content)
        rig.crash_and_start()
        assert "outbox had been damaged" in rig.health()["problems"][0] and len(rig.agent.alarms.standing) <= 1
        events = rig.feed(rest).events()
        assert events[-1]["event"] == "cleared" and events[-1]["seq"] > 3 and rig.agent.alarms.standing == []


def test_a_damaged_line_feed_costs_no_event(tmp_path):
    rig = Rig(tmp_path).feed(faulty())
    (rig.path / "outbox").write_bytes((rig.path / "outbox").read_bytes().replace(b"\n", b"\x1a"))
    rig.crash_and_start()
    assert story(rig.events()) == [RAISED, CLEARED]


@pytest.mark.parametrize("name", FILES)
def test_a_file_may_become_anything(tmp_path, name):
    rig, _ = second_fault_standing(tmp_path)
    for make in (os.mkdir, os.mkfifo, lambda path: path.symlink_to(name)):
        if (aside := rig.path / f"{name}.damaged").is_dir():
            aside.rmdir()
        rig.agent.save()
        (rig.path / name).unlink()
        make(rig.path / name)
        rig.crash_and_start()
        events = rig.feed(faulty(100, 130, 250)).events()
        assert story(events)[-2:] == [RAISED, CLEARED] and events[-1]["seq"] > 3 and DISK not in story(events)


def test_with_every_copy_of_seq_damaged_no_number_is_used_again(tmp_path):
    rig, _ = second_fault_standing(tmp_path)
    for name in FILES:
        (rig.path / name).write_bytes(b"\xff" * 50)
    rig.crash_and_start()
    assert rig.feed(faulty()).events()[0]["seq"] > 3


@pytest.mark.parametrize("gone", ["", *FILES])
def test_what_vanishes_under_a_running_agent_is_written_again(tmp_path, gone):
    rig, rest = second_fault_standing(tmp_path)
    (rig.path / gone).unlink() if gone else shutil.rmtree(rig.path)
    assert rig.feed(rest.rows(0, 11)).events() == [] and all((rig.path / name).exists() for name in FILES)
    with pytest.raises(InputError, match="another agent"):
        StateFolder(rig.path)
    rig.crash_and_start()
    (event,) = rig.feed(rest.rows(11)).events()
    assert (event["seq"], event["id"], event["event"]) == (4, "rig-3", "cleared")


def test_an_agent_whose_folder_was_taken_over_leaves_it_alone(tmp_path):
    rig = Rig(tmp_path)
    shutil.rmtree(rig.path)
    other = Outbox(StateFolder(rig.path), 10)
    before = (rig.path / "outbox").read_bytes()
    assert story(rig.feed(faulty()).events()) == [DISK, RAISED, CLEARED]
    assert (rig.path / "outbox").read_bytes() == before and other.seq == 0


def test_a_full_disk_and_a_crash_together_lose_nothing(tmp_path, disk):
    rig = Rig(tmp_path, state=str(disk.path / "state"))
    disk.fill()
    for _ in range(6):
        rig.feed(faulty(20, 40, 150)).crash_and_start()
    assert rig.health()["problems"][0] == "cannot write to the state folder (No space left on device)"
    events = rig.events()
    assert [event["seq"] for event in events] == list(range(1, 14))
    assert sorted(story(events)) == sorted([DISK, *6 * [RAISED, CLEARED]])
    rig.crash_and_start()
    disk.make_room()
    assert story(rig.feed(quiet(20)).events()) == [DISK_MENDED]


def test_a_folder_that_goes_read_only_under_a_running_agent_is_an_alarm_until_it_is_mended(tmp_path, disk):
    rig = Rig(tmp_path, state=str(disk.path / "state"))
    disk.make_read_only()
    assert "Read-only file system" in rig.feed(faulty()).health()["problems"][0]
    disk.make_writable()
    rig.feed(quiet(620).rows(600)).crash_and_start()
    assert story(rig.events()) == [RAISED, DISK, CLEARED, DISK_MENDED]


@pytest.mark.parametrize("trouble", ["make_read_only", "fill"])
def test_an_agent_starts_on_a_disk_where_its_folder_cannot_be_made_or_used(tmp_path, disk, trouble):
    getattr(disk, trouble)()
    assert story(Rig(tmp_path, state=str(disk.path / "new")).feed(faulty()).events()) == [DISK, RAISED, CLEARED]


@needs_mosquitto
def test_on_a_read_only_folder_alarms_reach_the_broker_and_no_id_is_used_twice(tmp_path, disk):
    write_pack(tmp_path)
    write_csv(faulty(), tmp_path / "plant.csv")
    with Broker(tmp_path) as broker, Subscriber(broker) as subscriber:
        flags = "--source", "plant.csv", "--broker", broker.url, "--state", disk.path / "state"
        assert edge_agent(tmp_path, *flags).returncode == 0
        disk.make_read_only()
        assert edge_agent(tmp_path, *flags).returncode == 0
        wait_until(lambda: len(subscriber.payloads("alarm")) >= 5)
        events = subscriber.payloads("alarm")
    assert story(events) == [RAISED, CLEARED, DISK, RAISED, CLEARED]
    assert events[1]["seq"] + 1000 < events[2]["seq"]
    folder = StateFolder(disk.path / "state")
    with pytest.raises(InputError, match="another agent"):
        StateFolder(folder.path)
    folder.close()


def test_the_command_line_reaches_the_agent_again_after_its_folder_was_deleted(tmp_path):
    write_pack(tmp_path)
    write_csv(quiet(), tmp_path / "plant.csv")
    with Running(tmp_path, "--source", "plant.csv", "--rate", 5) as agent:
        agent.wait_for_health()
        shutil.rmtree(agent.state)
        assert not agent.wait_for_health()["problems"]


def test_the_reserve_s_format_1_is_still_read(tmp_path):
    (tmp_path / "outbox").write_bytes(b'53598548 {"format":1,"seq":0,"sent":0,"dropped":0}\n')
    (tmp_path / "reserve").write_bytes(b'71c9b7f3 {"id":"a","event":"raised","seq":1}\n\0left from before')
    folder = StateFolder(tmp_path)
    outbox = Outbox(folder, 10)
    assert (list(outbox.standing), len(outbox), folder.damaged) == (["a"], 1, set())
