"""`plantwatch console` as a whole: its mistakes, its session with a real broker, and a real browser."""

import re
import shutil
import socket
import subprocess
import sys
import time
from urllib.request import urlopen

import pytest
from selenium.common import StaleElementReferenceException

from benchmarks.console import event
from export.build import build_pack
from host import demo_plant
from host.config import make_config
from host.console.command import main
from host.console.config import ConsoleConfig, load_config
from host.training import train
from scripts.console import live_site
from tests.edge.agent.rig import FAULTY, ROOT, Running, faulty, publish_rows, write_pack
from tests.edge.net.broker import Broker, Subscriber, free_port, needs_mosquitto, wait_until
from tests.host.browser import chromium, set_width
from tests.host.console.rig import RunningConsole
from tests.plants import small_pack


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--broker=", "Give --broker"),
        ("--host 0.0.0.0", "needs a password"),
        ("--host 0.0.0.0 --password-file empty", "is empty"),
        ("--password-file short", "too short"),
        ("--port 0", "--port must be between"),
        ("--port {taken}", "Change --port"),
        ("--prefix a/#", "cannot start a topic"),
        ("--notify nonsense://user:hunter2@127.0.0.1", "not one that Apprise knows"),
        ("--test-notify", "nobody to notify"),
    ],
)
def test_a_mistake_gets_one_line(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PLANTWATCH_CONSOLE_PASSWORD", raising=False)
    (tmp_path / "empty").write_text("\n")
    (tmp_path / "short").write_text("1234\n")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        words = flags.format(taken=taken.getsockname()[1]).split()
        assert main(["--broker", f"mqtt://127.0.0.1:{free_port()}", "--state", "state", *words]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and "hunter2" not in line


def test_the_sample_config_is_valid_with_every_line_switched_on(tmp_path):
    sample = (ROOT / "configs" / "console.toml").read_text(encoding="utf-8")
    (tmp_path / "all.toml").write_text(re.sub(r"(?m)^# (?=[\w-]+ = )", "", sample), encoding="utf-8")
    config = load_config(tmp_path / "all.toml")
    assert len(config.notify) == 4
    assert all(getattr(config, key) == getattr(ConsoleConfig, key) for key in ("host", "port", "down_seconds"))


def test_a_password_file_may_end_in_blanks(tmp_path):
    (tmp_path / "password").write_text("pump ha\u0308uschen \r\n  \r\n", encoding="utf-16")
    assert load_config(password_file=str(tmp_path / "password")).password() == "pump h\u00e4uschen"


def test_it_imports_nothing_that_a_pi_would_lack():
    program = "import sys, host.cli, host.console.command, host.console.web; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True).stdout.split()
    assert "flask" in loaded and not {"numpy", "pandas", "torch", "pydantic", "rich"} & set(loaded)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze: sudo apt install systemd")
def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "plantwatch-console.service"
    text = (ROOT / "configs" / unit.name).read_text()
    unit.write_text(text.replace("/opt/plantwatch/bin/plantwatch", sys.executable))
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert result.returncode == 0 and unit.name not in result.stderr


@needs_mosquitto
def test_it_misses_no_event_over_its_own_crash_and_the_brokers_restart(tmp_path):
    now = time.time()
    with Broker(tmp_path) as broker, RunningConsole(tmp_path, broker.url) as console:
        with Subscriber(broker, "unused") as agent:
            for seq in range(1, 201):
                for _repeat in range(2):
                    sent = agent.publish("plantwatch/line1/alarm", event("line1", seq, now + seq))
                if seq == 100:
                    wait_until(lambda: "line1-1," in console.get("/alarms.csv"))
                    console.kill()
            sent.wait_for_publish(60)
        broker.stop()
        broker.start()
        console.start()
        saved = wait_until(lambda: "line1-200," in (text := console.get("/alarms.csv")) and text)
        assert re.findall(r"line1-(\d+),Process,Unacknowledged,1,", saved) == [str(seq) for seq in range(1, 201)]
        console.process.terminate()
        assert console.process.wait(60) == 0


def test_the_demo_plant_goes_live(tmp_path):
    run = train(demo_plant.normal_period(rows=4000), make_config({"detector": "linear", "workers": 1}))
    port, pack = free_port(), write_pack(tmp_path, build_pack(run, precision="float32").pack)

    def front():
        with urlopen(f"http://127.0.0.1:{port}") as response:
            return response.read().decode()

    with live_site(pack, port):
        wait_until(lambda: "<b>3 <small>of 3" in (page := front()) and "north-works ·" in page, 120)


@needs_mosquitto
def test_an_operator_sees_an_alarm_come_opens_its_trend_and_acknowledges_it(tmp_path):
    write_pack(tmp_path, small_pack("default"))
    config = "[broker]\ncommands = true\n[data]\nsilent_seconds = 3600\n"
    with (
        Broker(tmp_path) as broker,
        Subscriber(broker) as plant,
        RunningConsole(tmp_path, broker.url) as console,
        Running(tmp_path, "--source", f"{broker.url}/plant", "--broker", broker.url, config=config) as agent,
        chromium(tmp_path / "browser") as browser,
    ):
        run = browser.execute_script

        def sees(selector, text=""):
            script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)"
            wait_until(lambda: any(text in found for found in run(script, selector)))

        def press(text):
            def pressed():
                try:
                    path = f"//*[self::a or self::button or self::summary][starts-with(., '{text}')]"
                    return [found.click() for found in browser.find_elements("xpath", path)[:1]]
                except StaleElementReferenceException:  # the page is live
                    return False

            wait_until(pressed)

        def fits():
            for width in (360, 1280):
                set_width(browser, width)
                assert run("return document.documentElement.scrollWidth") <= width

        browser.get(console.url)
        run("window.neverReloaded = true")
        sees(".devices", "line1")
        publish_rows(plant, agent, faulty(rows=260))
        sees(".alarm.high", FAULTY)
        assert run("return window.neverReloaded") and browser.title.startswith("(1)")
        fits()

        press(f"line1 · {FAULTY}")
        sees("#trend figcaption", FAULTY)
        for line in ("actual", "expected"):
            assert run(f"return document.querySelector('#trend path.{line}').getBoundingClientRect().width") > 500
        fits()
        press("Acknowledge")
        sees(".story", "Acknowledged by console")
        sees("h1 .chip", "Acknowledged")
        assert plant.wait_for("alarm", event="acknowledged")["by"] == "console"

        press("Shelve")
        press("8 hours")
        sees("h1 .chip", "Shelved")
        press("Accept")
        press("Yes, this is normal")
        sees("h1 .chip", "Cleared")
        press("History")
        sees("#list", FAULTY)
        fits()
        press("Now")
        sees("#alarms .empty")
        assert browser.get_log("browser") == []

        console.kill()
        sees(".stale #lost:not([hidden])")
