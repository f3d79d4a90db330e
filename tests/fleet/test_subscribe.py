"""`packwatch subscribe` as a process, against real brokers and databases."""

import json
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import msgpack
import pytest
import trustme

from packwatch.cli import main
from packwatch.config.gateway import Mqtt
from packwatch.fleet import messages_of
from packwatch.fleet.subscriber import Subscriber
from packwatch.fleet.subscription import BrokerError, Brokers, SubscriptionScope
from tests.support import packwatch, program
from tests.support.backend import Backend, example, packet, publish, share_with_a_kill, stored_count
from tests.support.broker import Server, amqtt, free_port, mosquitto, wait_for
from tests.support.fleet import connect, health, ranking, sql, vehicle_messages, will
from tests.support.postgres import PASSWORD
from tests.support.proxy import Proxy, is_connect_5


def packets(seqs):
    return [packet(health(seq)) for seq in seqs]


def test_good_messages_are_printed_once_and_bad_ones_counted(tmp_path, broker):
    novel = health(3).model_dump() | {"kind": "tyres", "bar": [8.5]}
    with Backend(tmp_path, broker.url) as backend:
        publish(
            broker.port,
            packet(ranking(1)),
            packet(ranking(1), "json"),
            ("packwatch/bus/ranking", b"\xc1"),
            ("packwatch/bus/ranking", b""),
            ("packwatch/bus/ranking", bytes(1 << 20)),
            ("packwatch/tram/health", packet(health(9))[1]),
            packet(health(2), "json"),
            ("packwatch/bus/tyres", msgpack.packb(novel)),
        )
        expected = [ranking(1).model_dump(mode="json"), health(2).model_dump(), novel]
        assert backend.await_printed(3) == expected
        assert backend.stop() == (
            "Messages: 3 new, 1 duplicate, 3 skipped (1 malformed, 1 oversized, 1 wrong vehicle)."
        )


def test_one_vehicles_retained_results_can_be_fetched(broker):
    publish(broker.port, *(packet(health(1, vehicle=name)) for name in "a+z"), retain=True)
    done = packwatch("subscribe", "--broker", broker.url, "--vehicle", "+", "--count", 1)
    assert (done.returncode, json.loads(done.stdout)["vehicle"]) == (0, "+")


def test_the_table_shows_each_vehicles_latest_state_as_text(tmp_path, broker):
    name = "[red]\x1b[2J"
    late = [ranking(3, (110, 90)), ranking(2, (80, 120)), health(4), will(1)]
    with Backend(tmp_path, broker.url, "--table", "--count", 5) as backend:
        publish(broker.port, *map(packet, [*late, health(1, vehicle=name)]))
        assert backend.process.wait(60) == 0
    assert re.search(r"bus .* connection lost +P2, 90.0 % +4", backend.output())
    assert re.search(r"\[red\]\\x1b\[2J .* online", backend.output())
    assert backend.output().endswith("Vehicles: 2. Messages: 5 new, 0 duplicate, 0 skipped.\n")


def test_nothing_is_acknowledged_before_its_commit(tmp_path, broker, postgres):
    db = postgres.new_database()
    with Backend(tmp_path, broker.url, "--db", db) as backend:
        with closing(connect(db)) as blocker:
            blocker.execute("LOCK packwatch_latest")
            publish(broker.port, *packets([1, 2]))
            wait_for(lambda: sql(db, "SELECT 1 FROM pg_locks WHERE NOT granted"), "the insert")
            backend.kill()
        wait_for(lambda: not sql(db, "SELECT 1 FROM pg_locks WHERE locktype = 'advisory'"))
        assert (stored_count(db), backend.printed()) == (0, [])
        publish(broker.port, *packets([3]))
        backend.start()
        backend.await_printed(3)
    assert messages_of(db, "bus") == [health(1), health(2), health(3)]


def test_what_was_committed_or_skipped_is_acknowledged(tmp_path, broker):
    with Backend(tmp_path, broker.url, "--db", tmp_path / "fleet.sqlite") as backend:
        publish(broker.port, ("packwatch/bus/health", b"?"), *packets([1]), retain=True)
        backend.await_printed(1)
        backend.stop()
        publish(broker.port, *packets([2]))
        backend.start().await_printed(2)
        assert backend.stop() == "Messages: 1 new, 0 duplicate, 0 skipped."


def test_a_crash_of_postgresql_loses_nothing(tmp_path, broker, postgres):
    db = postgres.new_database()
    with Backend(tmp_path, broker.url, "--db", db) as backend:
        publish(broker.port, *packets([1]))
        backend.await_printed(1)
        postgres.crash()
        try:
            publish(broker.port, *packets([2, 3]))
            backend.await_log("Trying again")
        finally:
            postgres.start()
        backend.await_printed(3)
    assert stored_count(db) == 3
    assert PASSWORD not in backend.log()


def test_the_next_broker_takes_over_and_a_lost_session_is_told(tmp_path, broker):
    with mosquitto(tmp_path) as spare:
        options = ("--broker", spare.url, "--db", tmp_path / "fleet.sqlite")
        with Backend(tmp_path, broker.url, *options) as backend:
            broker.kill()
            backend.await_log("did not keep our session")
            publish(spare.port, *packets([1]))
            assert backend.await_printed(1)[0]["seq"] == 1


def test_two_subscribers_store_each_message_once_although_one_is_killed(tmp_path, broker, postgres):
    db = postgres.new_database()
    trial = share_with_a_kill(tmp_path, broker, db, vehicles=150)
    assert len(trial.sent) == 1800
    assert trial.repeated > 0
    assert trial.audit(db) == (0, 0, 0)
    shares = [int(re.search(r"(\d+) new", words)[1]) for words in trial.last_words]
    assert all(shares)
    assert sum(shares) < 1800  # the victim's first life had a part too


def test_the_share_of_a_member_that_stays_dead_is_taken_over(tmp_path, broker, db, monkeypatch):
    monkeypatch.setattr("packwatch.fleet.subscriber.SWEEP_EVERY_S", 0.1)
    survivor = Subscriber(Mqtt(url=broker.url), SubscriptionScope(group="g"), db)
    with (
        Backend(tmp_path, broker.url, "--db", db, "--group", "g") as victim,
        ThreadPoolExecutor(1) as pool,
    ):
        running = pool.submit(survivor.run, lambda _: None)
        try:
            wait_for(lambda: broker.log.read_text().count("as packwatch-") == 2)
            victim.process.send_signal(signal.SIGSTOP)
            publish(broker.port, *packets(range(20)))
            victim.kill()
            wait_for(lambda: len(sql(db, "SELECT * FROM packwatch_sessions")) == 1)
            assert stored_count(db) == 20
            publish(broker.port, *packets(range(20, 40)))
            wait_for(lambda: stored_count(db) == 40)
        finally:
            survivor.stopping = True
        running.result()


def test_leaving_takes_the_backlog_and_ends_the_subscription(tmp_path, broker):
    command = ("subscribe", "--broker", broker.url, "--client-id", "mine", "--leave")
    with Backend(tmp_path, broker.url, "--client-id", "mine") as backend:
        backend.stop()
    for expected in (1200, 0):
        publish(broker.port, *packets(range(1200)))
        left = packwatch(*command)
        assert (left.returncode, len(left.stdout.splitlines())) == (0, expected)


def test_nats_serves_one_subscriber_but_no_group(tmp_path):
    port, path = free_port(), tmp_path / "nats.conf"
    lines = ["server_name: one", f"listen: 127.0.0.1:{free_port()}"]
    lines += [f'jetstream {{ store_dir: "{tmp_path}" }}', f"mqtt {{ listen: 127.0.0.1:{port} }}"]
    path.write_text("\n".join(lines))
    with Server([program("nats-server"), "-c", path], port, tmp_path / "nats.log") as nats:
        with Backend(tmp_path, nats.url, "--db", tmp_path / "fleet.sqlite") as backend:
            backend.stop()
            publish(port, *packets([1]))
            assert backend.start().await_printed(1)[0]["seq"] == 1
        done = packwatch("subscribe", "--broker", nats.url, "--group", "g")
    assert done.returncode == 1
    assert "--group needs MQTT 5" in done.stderr


def test_a_broker_that_never_answers_mqtt_5_is_asked_again_in_3_1_1(tmp_path):
    arrivals = []
    with amqtt(tmp_path) as broker:
        publish(broker.port, *packets([1]), retain=True)
        settings = Mqtt(url=broker.url, timeout_s=2)
        Subscriber(settings, SubscriptionScope(), count=1).run(arrivals.extend)
    assert [arrival.row.seq for arrival in arrivals] == [1]


def test_a_broker_that_hangs_up_on_mqtt_5_serves_one_subscriber_but_no_group(tmp_path, broker):
    with Proxy(broker.port, lambda data: None if is_connect_5(data) else data) as proxy:
        with Backend(tmp_path, proxy.url, "--db", tmp_path / "fleet.sqlite") as backend:
            backend.stop()
            publish(broker.port, *packets([1]))
            assert backend.start().await_printed(1)[0]["seq"] == 1
            broker.kill()
            broker.start()
            backend.await_log("did not keep our session")
        group = Subscriber(Mqtt(url=proxy.url), SubscriptionScope(group="g"))
        with pytest.raises(BrokerError, match="--group needs MQTT 5"):
            group.run(print)


def test_one_failure_of_the_link_does_not_cost_a_group_its_mqtt_5(broker):
    fates = iter([None])
    with Proxy(broker.port, lambda data: next(fates, data)) as proxy:
        brokers = Brokers(Mqtt(url=proxy.url), SubscriptionScope(group="g"), persistent=True)
        with brokers.connected("member") as subscription:
            assert (subscription.version_5, subscription.resumed) == (True, False)


def test_a_refusal_comes_with_the_cure_that_the_agent_would_name(broker):
    over_quota = bytes([0x20, 3, 0, 0x97, 0])  # a CONNACK; MQTT 5, section 3.2
    with Proxy(broker.port, lambda data: data if is_connect_5(data) else over_quota) as proxy:
        subscriber = Subscriber(Mqtt(url=proxy.url), SubscriptionScope())
        with pytest.raises(BrokerError, match=r"\(quota exceeded\); raise the broker's quota"):
            subscriber.run(print)


def test_login_and_tls(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    pem = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
    pem.write_to_path(cert := tmp_path / "cert.pem")
    logins, secret = tmp_path / "logins", tmp_path / "secret"
    logins.write_text("backend:right\n")
    subprocess.run([program("mosquitto_passwd"), "-U", logins], check=True)
    settings = [f"cafile {ca}", f"certfile {cert}", f"keyfile {cert}", "require_certificate true"]
    with mosquitto(tmp_path, *settings, "allow_anonymous false", f"password_file {logins}") as tls:
        url = f"mqtts://127.0.0.1:{tls.port}"
        login = ["--ca-file", ca, "--cert-file", cert, "--username", "backend"]
        secret.write_text("right\n")
        with Backend(tmp_path, url, *login, "--password-file", secret) as backend:
            assert backend.stop().startswith("Messages: 0 new")
        secret.write_text("mistaken\n")
        done = packwatch("subscribe", "--broker", url, *login, "--password-file", secret)
    assert done.returncode == 1
    assert "refused (not authorized)" in done.stderr
    assert "mistaken" not in done.stderr


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ([], 1, "out of reach (connection refused)"),
        (["--broker", "mqtt://me:secret@127.0.0.1"], 2, "use --username and --password-file."),
        (["--broker", "127.0.0.1"], 2, "--broker: '127.0.0.1' is no broker's URL"),
        (["--password-file", "x"], 2, "--password-file needs a --username"),
        (["--username", "me", "--password-file", "absent"], 2, "check --password-file."),
        (["--db", "absent/fleet.sqlite"], 2, "no such folder"),
        (["--db", "."], 2, "this is a folder"),
        (["--leave"], 2, "--db or --client-id"),
    ],
)
def test_a_bad_start_is_one_sentence(options, status, words, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    assert main(["subscribe", "--broker", f"mqtt://127.0.0.1:{free_port()}", *options]) == status
    [line] = capsys.readouterr().err.splitlines()
    assert words in line
    assert "secret" not in line


def test_the_manuals_ten_line_subscriber_needs_only_paho_and_msgpack(tmp_path, broker):
    script = example("python", "paho")
    assert len(script.splitlines()) <= 10
    assert "packwatch" not in re.findall(r"(?:import|from) (\w+)", script)
    messages = vehicle_messages(1)[:2]
    publish(broker.port, packet(messages[0]), packet(messages[1], "json"), retain=True)
    command = [sys.executable, "-uc", script, "127.0.0.1", str(broker.port)]
    with (out := tmp_path / "out").open("w") as file, subprocess.Popen(command, stdout=file) as run:
        try:
            wait_for(lambda: out.read_text().count("\n") == 2 or run.poll() is not None)
        finally:
            run.kill()
    printed = sorted(map(json.loads, out.read_text().splitlines()), key=lambda one: one["seq"])
    assert printed == [message.model_dump(mode="json") for message in messages]
