import os
import pty
import socket
import time
import tty
from contextlib import contextmanager, suppress

import can
import numpy as np
import pytest
from can.interfaces.socketcan.socketcan import build_can_frame

from packwatch.batches import EXTENDED
from packwatch.can.bus import LiveBus, drivers, socketcan_port, steady_s
from packwatch.can.frames import frames_of, join_frames
from packwatch.config.can import Can
from packwatch.errors import ConfigError
from tests.support import udp_can
from tests.support.broker import free_port, wait_for
from tests.support.udp_can import can_frame

REMOTE, ERROR, BUS_OFF, RESTARTED = 0x4000_0000, 0x2000_0000, 0x40, 0x100  # linux/can/error.h


def read(bus, count):
    batches = []
    wait_for(lambda: batches.append(bus.read(0.01)[0]) or sum(map(len, batches)) >= count)
    return join_frames(batches)


@pytest.fixture
def socketcan(monkeypatch):
    """A bus on the SocketCAN path, and a function that sends to it."""
    udp_can.install(monkeypatch.setattr)
    port = free_port()
    with LiveBus(Can(dbc="unused.dbc", channel=str(port))) as bus:
        bus.read(0)
        yield bus, lambda *frames: udp_can.send(port, frames)


@pytest.fixture
def sending(monkeypatch):
    """A bus that may send on the SocketCAN path, and the socket at which that arrives."""
    udp_can.install(monkeypatch.setattr)
    with socket.socket(type=socket.SOCK_DGRAM) as wire:
        wire.bind(("127.0.0.1", 0))
        wire.settimeout(60)
        monkeypatch.setattr(
            socketcan_port, "bind_socket", lambda s, _: s.connect(wire.getsockname())
        )
        with LiveBus(Can(dbc="unused.dbc", channel="0"), sends_on=["0"]) as bus:
            bus.read(0)
            yield bus, wire


def test_socketcan_gives_data_frames_of_every_form_and_no_others(socketcan):
    bus, send = socketcan
    send(can_frame(1, bytes(range(1, 65))))
    assert read(bus, 1).data.tolist() == [list(range(1, 65))]
    send(can_frame(REMOTE | 2, b""), can_frame(0x123, b"\7\7"), can_frame(EXTENDED | 9, b"\5" * 12))
    frames = read(bus, 2)
    assert frames.can_id.tolist() == [0x123, EXTENDED | 9]
    assert frames.length.tolist() == [2, 12]
    assert frames.data.sum(axis=1).tolist() == [14, 60]


def test_socketcan_frames_carry_the_time_of_arrival_not_of_reading(socketcan):
    bus, send = socketcan
    time.sleep(0.2)  # the kernel switches stamping on in the background
    before_s = steady_s()
    send(can_frame(1, b""))
    after_s = steady_s()
    time.sleep(0.3)
    assert before_s - 0.05 <= read(bus, 1).time_s[0] <= after_s + 0.15


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_setting_the_clock_moves_no_frame_out_of_its_batch(socketcan, monkeypatch, step_s):
    bus, send = socketcan
    _, start_s = bus.read(0)
    send(can_frame(1, b""))
    monkeypatch.setattr(time, "time", lambda wall=time.time: wall() + step_s)
    assert start_s <= read(bus, 1).time_s[0] <= steady_s()


def test_a_bus_that_was_not_read_for_over_a_second_has_a_backlog(socketcan):
    bus, _ = socketcan
    time.sleep(1.1)
    _, until_s = bus.read(0)
    assert bus.backlog_until_s > until_s


def test_frames_that_overflow_the_kernels_buffer_are_counted(socketcan):
    bus, send = socketcan
    send(*[can_frame(1, b"")] * 10_000)
    received = len(bus.read(0)[0])
    send(can_frame(2, b""))
    assert read(bus, 1).can_id.tolist() == [2]
    assert 0 < received < 10_000
    assert bus.dropped == 10_000 - received


def test_bus_off_is_a_fault_until_the_controller_restarts(socketcan):
    bus, send = socketcan
    send(can_frame(1, b""), can_frame(ERROR | BUS_OFF, bytes(8)))
    assert len(read(bus, 1)) == 1
    assert list(bus.faults) == ["bus_off"]
    send(can_frame(ERROR | RESTARTED, bytes(8)))
    assert len(bus.read(0.05)[0]) == 0
    assert bus.faults == {}


@pytest.mark.parametrize("size", [3, 12])
def test_a_frame_is_sent_on_socketcan_as_python_can_would_pack_it(sending, size):
    message = can.Message(arbitration_id=0x1ABCDE, data=range(size), is_fd=size > 8, channel="0")
    bus, wire = sending
    bus.send(message)
    sent, expected = wire.recv(100), build_can_frame(message)
    assert (sent[:5], sent[8:]) == (expected[:5], expected[8:])


def test_an_absent_socketcan_interface_is_a_fault_and_no_error():
    with LiveBus(Can(dbc="unused.dbc", channel="absent0")) as bus:
        assert len(bus.read(0)[0]) == 0
        assert "absent0 is unavailable" in bus.faults["bus_unavailable"]


def test_several_channels_merge_in_time_order_and_each_can_be_sent_on():
    def hears_us():
        with suppress(OSError):
            bus.send(can.Message(channel="left"))
            bus.send(can.Message(channel="right"))
            return True

    settings = Can(dbc="unused.dbc", interface="virtual", channel=("left", "right"))
    with (
        can.Bus("left", "virtual") as left,
        can.Bus("right", "virtual") as right,
        LiveBus(settings, sends_on=settings.channels) as bus,
    ):
        wait_for(hears_us)
        assert (left.recv(60).channel, right.recv(60).channel) == ("left", "right")
        for number in range(20):
            (left, right)[number % 2].send(can.Message(arbitration_id=number, is_extended_id=False))
        frames = read(bus, 20)
    assert frames.bus_names == ("left", "right")
    assert np.array_equal(frames.bus, frames.can_id % 2)
    assert np.all(np.diff(frames.time_s) >= 0)


def test_a_misspelt_interface_names_the_nearest():
    with pytest.raises(ConfigError, match="did you mean 'socketcan'"):
        LiveBus(Can(dbc="unused.dbc", interface="socket-can"))


def test_a_frame_for_no_channel_or_a_listening_one_goes_nowhere():
    settings = Can(dbc="unused.dbc", interface="virtual", channel=("left", "right"))
    with can.Bus("left", "virtual") as left, LiveBus(settings, sends_on=["right"]) as bus:
        for channel, cause in (("LEFT", "none of the configured"), ("left", "listen-only")):
            with pytest.raises(OSError, match=cause):
                bus.send(can.Message(channel=channel))
        assert left.recv(0.1) is None


def test_socketcan_frames_that_the_kernel_never_confirms_are_an_error(sending, monkeypatch):
    # UDP has no MSG_CONFIRM, so the flag of a datagram that is too long stands in.
    monkeypatch.setattr(socketcan_port, "_MSG_CONFIRM", int(socket.MSG_TRUNC))
    bus, wire = sending
    message = can.Message(arbitration_id=0x180, is_extended_id=False, channel="0")
    bus.send(message)
    time.sleep(0.6)
    bus.read(0)
    with pytest.raises(OSError, match="listen-only"):
        bus.send(message)
    frame, address = wire.recvfrom(100)
    wire.sendto(frame + bytes(100), address)
    assert len(bus.read(0.05)[0]) == 0  # our own frame is no reading
    bus.send(message)


@contextmanager
def serial_adapter(sends=False, **keys):
    """What the bus tells an adapter on opening it, the bus, and the adapter's end of the line."""
    ours, theirs = pty.openpty()
    tty.setraw(theirs)
    os.set_blocking(ours, False)
    channel, said = os.ttyname(theirs), []
    options = {"sleep_after_open": 0}
    settings = Can(dbc="unused.dbc", interface="slcan", channel=channel, options=options, **keys)

    def has_opened():
        with suppress(BlockingIOError):
            said.extend(os.read(ours, 100).decode().split())
        return {"O", "L"} & set(said)

    try:
        with LiveBus(settings, sends_on=[channel] * sends) as bus:
            wait_for(has_opened)
            yield said, bus, ours
    finally:
        os.close(ours)
        os.close(theirs)


@pytest.mark.parametrize(
    ("keys", "commands"),
    [
        ({}, {"L"}),
        ({"sends": True}, {"O"}),
        ({"listen_only": False}, {"O"}),
        ({"bitrate": 500_000, "data_bitrate": 2_000_000}, {"C", "S6", "Y2", "L"}),
    ],
)
def test_a_serial_adapter_is_opened_listen_only_unless_there_is_something_to_send(keys, commands):
    with serial_adapter(**keys) as (said, _, _):
        assert set(said) == commands


def test_slcan_lines_of_every_form_read_as_python_can_reads_them():
    lines = ["t1232AAbb", "t7FF0", "T1ABCDEF080102030405060708", "x000000011FF", "t0011EE1234"]
    lines += [
        "d1009" + "5A" * 12,
        "B00000100F" + "C3" * 64,
        "r1238",
        "R000001230",
        "z",
        "",
        "V1013",
    ]
    text = "".join(f"{line}\r" for line in lines).encode()
    with can.Bus("loop://", "slcan", sleep_after_open=0) as peer:
        peer.flush()
        peer.serialPortOrig.write(text)
        expected = frames_of(filter(None, [peer.recv(0) for _ in lines]))
    with serial_adapter() as (_, bus, line):
        for start in range(0, len(text), 7):  # a line may be cut anywhere
            os.write(line, text[start : start + 7])
            time.sleep(0.002)
        frames = read(bus, 7)
        assert bus.dropped == 0
    for field in ("can_id", "length", "data"):
        assert np.array_equal(getattr(frames, field), getattr(expected, field))


def test_garbled_slcan_lines_are_counted_and_cost_no_other_frame():
    with serial_adapter() as (_, bus, line):
        os.write(line, b"t12\rt1238AABB\rt12G1AA\rTFFFFFFFF0\r\xfe\xff\r\at0051AA\r")
        assert read(bus, 1).can_id.tolist() == [5]
        assert bus.dropped == 5


def test_slcan_frames_carry_the_time_of_arrival_not_of_the_batch():
    with serial_adapter() as (_, bus, line):
        os.write(line, b"t0010\r")
        time.sleep(0.8)
        os.write(line, b"t0020\r")
        assert np.diff(read(bus, 2).time_s) > 0.2


@pytest.mark.parametrize(
    ("interface", "expected"),
    [
        ("kvaser", {"driver_mode": False, "fd": True, "data_bitrate": 2_000_000}),
        ("vector", {"listen_only": True, "fd": True, "data_bitrate": 2_000_000}),
        ("nixnet", {"listen_only": True, "fd": True, "fd_bitrate": 2_000_000}),
        ("pcan", {"state": can.BusState.PASSIVE, "fd": True}),
    ],
)
def test_each_driver_is_told_of_can_fd_and_listening_in_its_own_words(interface, expected):
    settings = Can(dbc="a.dbc", interface=interface, bitrate=500_000, data_bitrate=2_000_000)
    arguments = drivers.driver_arguments(settings, "0", listen_only=True)
    assert expected.items() <= arguments.items()
    assert drivers.is_listen_only(arguments)
    if interface == "pcan":
        timing = arguments["timing"]
        assert (timing.nom_bitrate, timing.data_bitrate) == (500_000, 2_000_000)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"interface": "pcan", "fd": True}, "needs bitrate and data_bitrate"),
        ({"interface": "pcan", "bitrate": 500_000, "data_bitrate": 7}, "no bit timing"),
        ({"interface": "slcan", "bitrate": 500_000, "data_bitrate": 4_000_000}, "slcan has only"),
        ({"interface": "pcan", "options": {"state": "asleep"}}, "can.options"),
    ],
)
def test_settings_that_a_driver_cannot_take_are_refused(keys, cause):
    with pytest.raises(ConfigError, match=cause):
        drivers.driver_arguments(Can(dbc="a.dbc", **keys), "0", listen_only=True)
