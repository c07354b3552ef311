"""TLS, passwords and ACLs against a real Mosquitto, and the whole chain from the simulated PLC."""

import ssl
import subprocess
import sys

import pytest
import trustme

from edge.config.section import Endpoint
from edge.net.link import Link
from tests.edge.agent.rig import FAULTY, Running, documented, edge_agent, environment, faulty, story, write_pack
from tests.edge.net.broker import Broker, Subscriber, free_port, listening, needs_mosquitto, wait_until
from tests.plants import write_csv

pytestmark = needs_mosquitto
PASSWORD = "correct horse ä"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    ours, theirs = trustme.CA(), trustme.CA()
    ours.cert_pem.write_to_path(folder / "ca.pem")
    theirs.cert_pem.write_to_path(folder / "other-ca.pem")
    for name, authority in (("server", ours), ("client", ours), ("stranger", theirs)):
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / f"{name}.pem")
    (folder / "right").write_bytes(f"\ufeff{PASSWORD}\r\n".encode())
    (folder / "wrong").write_text("hunter2\n")
    subprocess.run(["mosquitto_passwd", "-c", "-b", folder / "users", "line1", PASSWORD], check=True)
    (folder / "acl").write_text(documented("reference/mqtt.md", "# /etc/mosquitto/acl"))
    return folder


@pytest.fixture(scope="module")
def broker(keys):
    lines = [f"cafile {keys}/ca.pem", f"certfile {keys}/server.pem", f"keyfile {keys}/server.pem"]
    lines += ["require_certificate true", f"password_file {keys}/users", f"acl_file {keys}/acl"]
    with Broker(keys, lines) as broker:
        yield broker


def settings(broker, keys, **changes):
    files = {"ca_file": "ca.pem", "cert_file": "client.pem", "password_file": "right"} | changes
    url = files.pop("url", "mqtts://127.0.0.1")
    paths = {key: str(keys / name) for key, name in files.items() if name}
    return {"url": f"{url}:{broker.guarded_port}", "username": "line1", **paths}


def as_toml(table):
    return "[broker]\n" + "".join(f'{key} = "{value}"\n' for key, value in table.items())


@pytest.mark.parametrize(
    ("changes", "wanted"),
    [
        ({"password_file": "wrong"}, "wrong user name or password"),
        ({"ca_file": "other-ca.pem"}, "server's certificate is not trusted"),
        ({"ca_file": None}, "Set broker.ca_file"),
        ({"url": "mqtts://localhost"}, "host name that is in the certificate"),
        ({"cert_file": None}, "requires a client certificate"),
        ({"cert_file": "stranger.pem"}, "rejected the client certificate"),
        ({"url": "mqtt://127.0.0.1", "ca_file": None, "cert_file": None}, "use mqtts://"),
    ],
)
def test_a_wrong_password_or_certificate_says_which(broker, keys, capsys, changes, wanted):
    link = Link(Endpoint.parse(settings(broker, keys, **changes)), "broker", "test")
    link.start()
    try:
        assert wanted in wait_until(lambda: link.problem)
    finally:
        link.stop()
    log = capsys.readouterr().err
    assert "hunter2" not in log and PASSWORD not in log and "connected to" not in log


def test_what_the_acl_refuses_stays_in_the_outbox_until_it_is_allowed(tmp_path, broker, keys):
    write_pack(tmp_path)
    write_csv(faulty(), tmp_path / "plant.csv")
    write_csv(faulty().rows(400), tmp_path / "later.csv")
    (tmp_path / "agent.toml").write_text(as_toml(settings(broker, keys, password_file=None)))

    def run(file, device, password):
        flags = "--config", "agent.toml", "--state", "state", "--source", file, "--device", device
        return edge_agent(tmp_path, *flags, env={"PLANTWATCH_BROKER_PASSWORD": password})

    with Subscriber(broker, "plantwatch/+/alarm") as subscriber:
        result = run("plant.csv", "line1", "hunter2")
        assert result.returncode == 2 and "error: the broker" in result.stderr and "hunter2" not in result.stderr
        result = run("later.csv", "line2", PASSWORD)
        assert result.returncode == 2 and "Check its ACL" in result.stderr.splitlines()[-1]
        assert run("later.csv", "line1", PASSWORD).returncode == 0
        subscriber.wait_for("alarm", seq=2)
        assert story(subscriber.payloads("alarm")) == [("raised", "process"), ("cleared", "process")]


def test_the_simulated_plc_the_agent_and_a_subscriber_work_together_over_tls(tmp_path, broker, keys):
    def log_in(client):
        context = ssl.create_default_context(cafile=keys / "ca.pem")
        context.load_cert_chain(keys / "client.pem")
        client.tls_set_context(context)
        client.username_pw_set("line1", PASSWORD)

    write_pack(tmp_path)
    write_csv(faulty(30, 60, 120), tmp_path / "plant.csv")
    port = free_port()
    command = [sys.executable, "-m", "firmware_sim.plc", "plant.csv", "--port", str(port), "--map", "plc.toml"]
    plc = subprocess.Popen(command, cwd=tmp_path, env=environment(tmp_path))
    try:
        wait_until(lambda: listening(port))
        config = (tmp_path / "plc.toml").read_text().replace("0.02", "0.005") + "[data]\nsilent_seconds = 1\n"
        with (
            Subscriber(broker, "plantwatch/line1/#", log_in) as subscriber,
            Running(tmp_path, config=config + as_toml(settings(broker, keys))) as agent,
        ):
            raised = subscriber.wait_for("alarm", event="raised", kind="process")
            subscriber.wait_for("alarm", event="cleared", id=raised["id"])
            assert plc.wait(60) == 0
            subscriber.wait_for("state", lambda state: [alarm["cause"] for alarm in state["alarms"]] == ["silent"])
            agent.wait_for_health(lambda health: "no connection" in "".join(health["problems"]))
            assert PASSWORD not in agent.log
    finally:
        plc.kill()
        plc.wait()
    assert raised["tags"][0]["name"] == FAULTY
    assert min(abs(faulty(30, 60).values[30:40, 2] - raised["tags"][0]["value"])) < 1e-3
