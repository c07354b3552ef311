"""Notifications: the limit in a flood, and real servers that are away at first."""

import time

import pytest

from benchmarks.console import event, health
from edge.text import encode
from host.console.command import main
from host.console.notify import BURST, REFILL_SECONDS, Recipient
from host.console.site import Site
from host.console.store import Store
from tests.edge.agent.rig import FAULTY, Running, faulty, publish_rows, write_pack
from tests.edge.net.broker import Broker, Subscriber, needs_mosquitto, wait_until
from tests.host.console.rig import HOSTILE, MailServer, RunningConsole, Webhook


class Phone:
    name = "phone"

    def __init__(self, store):
        self.now, self.away, self.tries, self.received = 0.0, False, 0, []
        self.recipient = Recipient(self, store, "http://gateway:8080/", lambda: self.now)

    def send(self, title, body):
        self.tries += 1
        return "no signal" if self.away else self.received.append(f"{title}\n{body}")

    def wait(self, seconds):
        for _ in range(int(seconds)):
            self.now += 1
            self.recipient.turn()


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path)
    store.run("PRAGMA synchronous = OFF")
    yield store
    store.close()


def test_a_flood_is_merged_and_nothing_is_dropped(store):
    store.add_message("From before this recipient", "")
    phone = Phone(store)
    for count in range(100):
        store.add_message(f"Alarm {count}", "long " * 100)
        phone.wait(1)
    assert len(phone.received) == BURST and phone.received[0].startswith("Alarm 0\n")
    phone.wait(REFILL_SECONDS)
    (summary,) = phone.received[BURST:]
    assert summary.startswith("Alarm 5, and 94 more") and "87 more are on" in summary and "Alarm 99." in summary
    assert len(summary) < 2000 and phone.recipient.waiting == 0


def test_a_call_outlasts_an_outage_and_a_restart_and_says_if_it_is_over(store):
    phone, site, raised = Phone(store), Site(store, 60), event("line1", 1, time.time())
    phone.away = True
    site.take("line1", "alarm", encode(raised))
    phone.wait(600)
    assert 10 < phone.tries < 20 and phone.recipient.problem == "no signal"
    site.take("line1", "alarm", encode(raised | {"seq": 2, "event": "cleared"}))
    for count in (1, 0):
        phone = Phone(store)
        phone.wait(5)
        assert len(phone.received) == count
        assert all("It cleared on" in text and text.endswith("gateway:8080/alarms/1") for text in phone.received)


def test_the_test_message_says_who_got_it_and_shows_no_secret(capsys):
    with Webhook() as there:
        away = Webhook().url.replace("//", "//user:hunter2@")
        assert main(["--test-notify", "--notify", there.url, away]) == 1
    shown = capsys.readouterr()
    assert shown.out.startswith("webhook: sent.\nwebhook 2: failed.") and "hunter2" not in shown.out + shown.err
    assert there.received[0].startswith("plantwatch test message")


@needs_mosquitto
def test_a_webhook_and_a_mailbox_that_were_away_get_an_alarm_and_a_dead_agent(tmp_path):
    hook, mail = Webhook(), MailServer()
    write_pack(tmp_path)

    def both_get(text):
        return wait_until(lambda: all(text in "".join(server.received) for server in (hook, mail)), 120)

    with (
        Broker(tmp_path) as broker,
        Subscriber(broker, "unused") as plant,
        RunningConsole(tmp_path, broker.url, "--notify", hook.url, mail.url) as console,
    ):
        with Running(tmp_path, "--source", f"{broker.url}/plant", "--broker", broker.url) as agent:
            publish_rows(plant, agent, faulty(rows=260))
            wait_until(lambda: console.get().count("Notifications do not reach") == 2)
        wait_until(lambda: console.get().count("2 waiting") == 2)
        console.kill()
        with hook, mail:
            console.start()
            both_get(f"Alarm on line1: {FAULTY}")
            both_get("line1 is down")

            plant.publish("plantwatch/line2/health", health())
            plant.publish("plantwatch/line2/alarm", event("line2", 1, time.time(), HOSTILE))
            both_get("Alarm on line2: =1+1")
            assert HOSTILE in hook.received[-1] and mail.html and not any("<img" in page for page in mail.html)
            assert "".join(hook.received).count("line1 is down") == 1

            broker.stop()
            both_get("The console cannot hear the agents")
            assert "No new alarm can arrive" in console.get()
