"""A TCP proxy on loopback that can cut and stall its connections, as a mobile link does."""

import select
import socket
import threading
from contextlib import suppress


def is_connect_5(data):
    return data[0] >> 4 == 1 and b"MQTT\x05" in data[:12]


class Proxy:
    def __init__(self, target_port, rewrite=lambda data: data):
        self.rewrite = rewrite  # what passes in place of some bytes, either way; None hangs up
        self.stalled = False  # nothing passes, and nobody is told
        self.swallow_answers = False  # the broker hears us, and we do not hear it
        self._target = ("127.0.0.1", target_port)
        self._server = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"
        self._peers = {}
        self._to_broker = set()
        self._cut = threading.Event()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._closed.set()
        self._thread.join()
        self._server.close()

    def cut(self):
        """Close every connection, losing what is under way."""
        self._cut.set()

    def _run(self):
        while not self._closed.is_set():
            if self._cut.is_set():
                self._drop(*self._peers)
                self._cut.clear()
            watched = [self._server, *([] if self.stalled else self._peers)]
            for ready in select.select(watched, [], [], 0.02)[0]:
                if ready is self._server:
                    self._accept()
                elif ready in self._peers:
                    self._forward(ready)
        self._drop(*self._peers)

    def _accept(self):
        client, _ = self._server.accept()
        try:
            broker = socket.create_connection(self._target)
        except OSError:
            client.close()
            return
        self._peers |= {client: broker, broker: client}
        self._to_broker.add(broker)

    def _forward(self, source):
        with suppress(OSError):
            if (data := source.recv(65536)) and (data := self.rewrite(data)) is not None:
                if not (self.swallow_answers and source in self._to_broker):
                    self._peers[source].sendall(data)
                return
        self._drop(source, self._peers[source])

    def _drop(self, *ends):
        for end in ends:
            del self._peers[end]
            self._to_broker.discard(end)
            end.close()
