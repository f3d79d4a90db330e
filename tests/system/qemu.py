"""`make qemu`: the agent in its real unit under systemd, on real SocketCAN, on a machine that dies.

Needs Debian 12 on amd64 with qemu-system-x86, busybox-static, cpio, iproute2, mosquitto and
systemd. What `gateway.run` is given runs in the guest.
"""

import json
import random
import socket
import subprocess
import sys
import time

import pytest

from tests.support import ROOT, can_player, program
from tests.support.agent import PACKS, driving, write_config
from tests.support.broker import wait_for
from tests.system.guest import PATIENCE_S, Guest, kernel

PACKWATCH = f"{sys.executable} -m packwatch"
STATE = "/var/lib/packwatch"
UNMAPPED_ID = 0x7F0
BUS_OFF, RESTARTED = 0x2000_0040, 0x2000_0100  # error frames, by linux/can/error.h
POWER_CUTS = 3
# The shipped unit, but for the checkout's place and an emulated processor's pace.
DROP_IN = f"""
[Service]
ExecStart=
ExecStart={PACKWATCH} run -c /etc/packwatch/packwatch.toml
ProtectHome=read-only
BindReadOnlyPaths={ROOT} {sys.prefix}
TimeoutSec={PATIENCE_S}
"""
BROKER = "user root\nlistener 1883 127.0.0.1\npassword_file /etc/mosquitto/passwords\n"
# The agent removes a request once it has committed the event, and a checkpoint with it.
KEEP_IT_WRITING = f"""
cd {STATE}
while printf P5 > draft && mv draft $(cat /proc/sys/kernel/random/uuid).replaced; do
    while ls | grep -q replaced; do sleep 0.2; done
    echo committed
done
"""


class Gateway(Guest):
    def __init__(self, folder, can=None):
        login = {"url": "mqtt://127.0.0.1", "username": "bus"}
        can = can or {"interface": "socketcan", "channel": "vcan0"}
        config = write_config(folder, can, mqtt=login, ranking={"min_connected_hours": 0})
        passwords = folder / "passwords"
        add_user = [program("mosquitto_passwd"), "-c", "-b", passwords, "bus", "s3cret"]
        subprocess.run(add_user, check=True)
        unit = "etc/systemd/system/packwatch.service"
        files = {
            unit: (ROOT / "systemd/packwatch.service").read_text(),
            f"{unit}.d/guest.conf": DROP_IN,
            "etc/packwatch/packwatch.toml": config.read_text(),
            "etc/packwatch/packwatch.dbc": config.with_suffix(".dbc").read_text(),
            "etc/credstore/mqtt-password": "s3cret\n",
            "etc/mosquitto/mosquitto.conf": BROKER,
            "etc/mosquitto/passwords": passwords.read_text(),
            "etc/keep-it-writing": KEEP_IT_WRITING,
        }
        super().__init__(folder, files)
        self._tapes = 0

    def __exit__(self, failure, *rest):
        if failure and self._process and self._process.poll() is None:
            print(self.log())
        super().__exit__(failure, *rest)

    def add_interface(self):
        self.run("ip link add vcan0 type vcan; ip link set vcan0 up")

    def start_broker(self):
        self.run("mosquitto -d -c /etc/mosquitto/mosquitto.conf")

    def play(self, rows):
        self._tapes += 1
        tape = can_player.write_tape(self._folder / f"{self._tapes}.tape", rows)
        self.run(f"{sys.executable} -IS {can_player.__file__} {tape} vcan0")

    def log(self):
        return self.run("journalctl --quiet --output cat --unit packwatch")

    def await_log(self, text, times=1):
        wait_for(lambda: time.sleep(1) or self.log().count(text) >= times, text, PATIENCE_S)

    def status(self):
        return json.loads(self.run(f"{PACKWATCH} status --json"))


@pytest.fixture
def gateway(tmp_path):
    tmp_path.chmod(0o755)
    with Gateway(tmp_path) as gateway:
        gateway.boot()
        yield gateway


def drive(seconds):
    return [row for row in can_player.rows_of(driving()) if row[0] < seconds]


def ranking_of(status):
    return next(result for result in status["results"] if result["kind"] == "ranking")


def test_it_reads_socketcan_through_faults_of_the_link_and_the_clock(gateway):
    frames = drive(20)
    gateway.run("chmod 700 /etc/credstore; date --set @100")
    gateway.start_broker()
    gateway.run("systemctl start packwatch")  # returns when the agent says that it is ready
    gateway.await_log("bus_unavailable: vcan0")
    gateway.await_log("clock_unset:")
    gateway.add_interface()
    gateway.await_log("bus_unavailable is over")

    gateway.play(sorted(frames + [(at_s, UNMAPPED_ID, data) for at_s, _, data in frames]))
    assert frames_past_the_kernels_filters(gateway) == len(frames)

    gateway.run("ip link set vcan0 down")
    gateway.await_log("bus_unavailable:", times=2)
    gateway.run("ip link set vcan0 up")
    gateway.await_log("bus_unavailable is over", times=2)
    gateway.play([(0, BUS_OFF, bytes(8))])
    gateway.await_log("bus_off:")
    gateway.play([(0, RESTARTED, bytes(8))])
    gateway.await_log("bus_off is over")
    gateway.run("ip link delete vcan0")
    gateway.await_log("bus_unavailable:", times=3)
    gateway.add_interface()
    gateway.await_log("bus_unavailable is over", times=3)

    gateway.run(f"date --set @{time.time() + 86400:.0f}")
    gateway.await_log("set forward")
    gateway.run(f"date --set @{time.time():.0f}")
    gateway.await_log("set back")
    gateway.play(frames)
    time.sleep(3)  # for the batch under way

    assert gateway.run("systemctl show --value --property NRestarts packwatch") == "0\n"
    gateway.run("systemctl stop packwatch")
    status, log = gateway.status(), gateway.log()
    print(log)
    assert "Deactivated successfully" in log
    assert (status["health"]["frames"], status["health"]["dropped_frames"]) == (2 * len(frames), 0)
    assert sorted(ranking_of(status)["ranks"]) == PACKS
    assert abs(ranking_of(status)["time"] - time.time()) < PATIENCE_S
    assert status["queued_messages"] == 0  # so the broker took the password from the credential
    assert "s3cret" not in log
    assert (log.count("bus_unavailable:"), log.count("clock_unset:")) == (3, 1)
    assert gateway.run(f"stat --format %U {STATE}/state.sqlite") == "packwatch\n"


def frames_past_the_kernels_filters(gateway):
    """Columns: device, ID, mask, function, user data, matches, protocol."""
    lists = gateway.run("cat /proc/net/can/rcvlist_*").splitlines()
    return sum(int(line.split()[-2]) for line in lists if line.endswith("raw"))


def test_its_state_and_outbox_survive_the_machine_dying_while_it_writes(gateway):
    def commits():
        return gateway.run("cat /run/commits").count("committed")

    rng = random.Random(0)
    gateway.add_interface()
    gateway.run("systemctl start packwatch")
    gateway.play(drive(30))
    gateway.run("systemctl stop packwatch")
    before, committed = gateway.status(), 0
    for _ in range(POWER_CUTS):
        gateway.run("systemctl start packwatch")
        assert "damaged" not in gateway.log()
        gateway.run("sh /etc/keep-it-writing >/run/commits 2>&1 &")
        committed += wait_for(commits, "a commit", PATIENCE_S)
        for _ in range(
            rng.randint(1, 4)
        ):  # a commit is several writes: log, journal, journal's end
            gateway.await_disk_write()
        gateway.cut_power()
        gateway.boot()
    assert "recovery complete" in gateway.run("dmesg")

    after = gateway.status()
    assert len(after["events"]) >= committed
    assert after["queued_messages"] >= before["queued_messages"] + committed
    gateway.add_interface()
    gateway.start_broker()
    gateway.run("systemctl start packwatch")
    gateway.play(drive(2))
    gateway.run("systemctl stop packwatch")
    last = gateway.status()
    assert "damaged" not in gateway.run(f"ls {STATE}")
    assert (last["queued_messages"], last["dropped_messages"]) == (0, 0)
    assert ranking_of(last)["stream"] != ranking_of(before)["stream"]
    assert ranking_of(last)["status"] == ranking_of(before)["status"] == "ok"


USB_DRIVERS = ("usb-common", "usbcore", "uhci-hcd", "usbserial", "ftdi_sio")
# As udev would, which the guest lacks.
NAME_THE_ADAPTER = """
until test -e /dev/ttyUSB?; do sleep 1; done
chgrp 20 /dev/ttyUSB?; chmod 660 /dev/ttyUSB?; ln -sf /dev/ttyUSB? /dev/adapter
"""


def test_a_usb_adapter_may_appear_after_the_start_and_be_replugged(tmp_path):
    def send_frames(adapter):
        lines = (f"t{can_id:03X}{len(data)}{data.hex()}\r" for _, can_id, data in drive(0.2))
        adapter.sendall("".join(lines).encode())
        time.sleep(10)  # for the batch under way

    tmp_path.chmod(0o755)
    gateway = Gateway(tmp_path, {"interface": "slcan", "channel": "/dev/adapter"})
    drivers = [next(kernel().rglob(f"{name}.ko")) for name in USB_DRIVERS]
    with gateway, socket.create_server(("127.0.0.1", 0)) as server:
        line = f"socket,id=line,host=127.0.0.1,port={server.getsockname()[1]}"
        gateway.boot("-usb", "-chardev", line, "-device", "usb-serial,chardev=line")
        gateway.run("echo dialout:x:20: >> /etc/group")
        gateway.run(f"cp {ROOT}/systemd/serial-adapter.conf /etc/systemd/system/packwatch.*.d/")
        gateway.run("systemctl daemon-reload; systemctl start packwatch")
        gateway.await_log("bus_unavailable:")
        assert "ttyUSB" not in gateway.run("cat /proc/devices")
        for driver in drivers:
            gateway.run(f"busybox insmod {driver}")
        with server.accept()[0] as adapter:
            gateway.run(NAME_THE_ADAPTER)
            gateway.await_log("bus_unavailable is over")
            send_frames(adapter)
            gateway.run("echo 0 > /sys/bus/usb/devices/1-1/authorized")
            gateway.await_log("bus_unavailable:", times=2)
            gateway.run("echo 1 > /sys/bus/usb/devices/1-1/authorized")
            gateway.run(NAME_THE_ADAPTER)
            gateway.await_log("bus_unavailable is over", times=2)
            send_frames(adapter)
            assert gateway.run("systemctl show --value --property NRestarts packwatch") == "0\n"
            gateway.run("systemctl stop packwatch")
        assert gateway.status()["health"]["frames"] == 2 * len(drive(0.2)) > 0


SEND = """
import time, can
from packwatch.can.bus import LiveBus
from packwatch.config.can import Can

wanted = [{"can_id": 0x100, "can_mask": 0x7FF, "extended": False}]
for filters in (wanted, []):
    with LiveBus(Can(dbc="a.dbc", channel="vcan0"), filters, ["vcan0"]) as bus:
        with can.Bus("vcan0", "socketcan") as peer:
            bus.read(0)
            heard = []
            for can_id in (0x180, 0x18EF21F9) * 2:
                own = can.Message(arbitration_id=can_id, is_extended_id=can_id > 0x7FF)
                own.channel = "vcan0"
                bus.send(own)  # raises if the one before was not confirmed
                assert peer.recv(60).arbitration_id == can_id
                for other in (0x100, 0x101):
                    peer.send(can.Message(arbitration_id=other, is_extended_id=False))
                time.sleep(0.6)
                heard += bus.read(0)[0].can_id.tolist()
            print(*(f"{can_id:x}" for can_id in heard))
"""


def test_the_kernel_confirms_our_frames_through_the_filters_and_they_are_no_readings(tmp_path):
    with Guest(tmp_path, {"etc/send.py": SEND}) as guest:
        guest.boot()
        guest.run("ip link add vcan0 type vcan; ip link set vcan0 up")
        filtered, unfiltered = guest.run(f"{sys.executable} /etc/send.py").splitlines()
    assert (filtered.split(), unfiltered.split()) == (["100"] * 4, ["100", "101"] * 4)
