"""The state, the outbox and the history, committed together.

A commit is a record in the journal, or now and then a fold of all records into the database.
Between folds, messages also stand in a backlog in memory, and the publisher reads from both.
While the disk takes no writes they stand there alone, and the next commit that succeeds is a fold.
"""

import os
import sqlite3
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Self

from packwatch.analysis import State
from packwatch.config import Config
from packwatch.errors import PackwatchError
from packwatch.messages import Message, wire
from packwatch.store import codec, database
from packwatch.store.backlog import Backlog, Mail, read_back
from packwatch.store.database import DamageError, HistoryRow, Queued, is_damage, transaction
from packwatch.store.directory import lock_directory
from packwatch.store.journal import Journal, open_journal
from packwatch.store.parts import Patches, StoredParts
from packwatch.store.repeats import LastSent, without_repeats

# Of messages in the backlog: when it is folded, and its cap while the disk takes no writes. Our
# judgement, against a budget of 70 MB.
_FOLD_AT_BYTES, _HELD_BYTES = 250_000, 1_000_000
_FAILURES = (sqlite3.Error, OSError, DamageError, ValueError)


class DiskError(PackwatchError):
    """Nothing of a commit was written. A later one may succeed."""


class Store:
    """One agent's hold on a state directory. Safe to share with the publishing thread.

    Messages enter the outbox only if `config.mqtt` names a broker to take them out again.
    """

    def __init__(self, directory: Path, config: Config) -> None:
        self.directory = directory
        self.news = threading.Event()  # set when the outbox grows
        self.path = directory / database.FILE_NAME
        self._config = config
        self._lock = threading.Lock()
        self._directory_lock: int | None = None
        self._file: sqlite3.Connection | None = None
        self._writable = False
        self._backlog = Backlog()
        self._parts = StoredParts()
        self._journal = Journal(directory)
        self._must_fold = False  # the journal lacks something, or may hold a commit that failed
        self._latest: dict[tuple[str, str | None], HistoryRow] = {}  # at the start
        self._withdrawn: list[tuple[str, str | None]] = []  # and still in the file's history
        self._delivered: set[int] = set()  # since the last commit
        self._given_up = 0  # how many of those were never sent
        self._last_id = 0
        self._on_change = config.mqtt.on_change if config.mqtt else ()
        self._sent: LastSent = {}
        self._damage: list[str] = []
        self._damage_in_place: Exception | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            if self._file and self._writable:
                with suppress(*_FAILURES):
                    self._leave_one_file(self._file)
            self._close_file()
            self._backlog.close()
            if self._directory_lock is not None:
                os.close(self._directory_lock)

    def load(self) -> State | None:
        """Lock the directory and return its state, if it has a sound one."""
        with suppress(OSError):  # the first commit says why
            self._directory_lock = lock_directory(self.directory)
        try:
            return self._read()
        except _FAILURES as error:
            if not is_damage(error):
                raise PackwatchError(
                    f"{self.path}: the state cannot be read ({_cause(error)}); check the disk and"
                    " the file's owner."
                ) from None
            self._note_damage(error)
            self._backlog.clear()
            with suppress(OSError):
                self._set_damage_aside()
            return None

    def commit(
        self, state: State | None, messages: Sequence[Message], *, capped: bool = True
    ) -> None:
        """Write all of it or, raising DiskError, nothing.

        With no `state`, the stored one stays. Unless `capped`, the outbox may outgrow its cap.
        """
        with self._lock:
            news, sent = without_repeats(messages, self._on_change, self._sent)
            queued, history = self._queue_up(news), list(map(HistoryRow.of, messages))
            try:
                if self._file is None or not self._writable:
                    self._file = self._open_to_write()
                # After a failure the file is opened anew, as a remount demands.
                self._writable = False
                excess = self._excess(queued) if capped and queued else []
                removed, dropped = [*self._delivered, *excess], self._given_up + len(excess)
                self._write(self._file, state, Mail(queued, history, removed, dropped))
                self._writable = True
            except _FAILURES as error:
                self._must_fold = True
                if is_damage(error):
                    self._note_damage(error)
                raise DiskError(
                    f"{self.path}: the state cannot be written ({_cause(error)}); free some space"
                    " or make the directory writable."
                ) from None
            self._delivered, self._given_up, self._sent = set(), 0, sent

    def hold(self, messages: Sequence[Message]) -> None:
        """Queue messages in memory until a commit succeeds."""
        with self._lock:
            news, self._sent = without_repeats(messages, self._on_change, self._sent)
            self._hold(self._queue_up(news), list(map(HistoryRow.of, messages)))

    def withdraw(self, is_void: Callable[[str, str | None], bool]) -> None:
        """Drop the stored results of some kinds and packs, and clear their retained topics.

        Another vehicle's topics stay: this state may be a clone of one that is still in service.
        """
        with self._lock:
            void = [key for key in self._latest if is_void(*key)]
            results = database.messages_in([self._latest.pop(key) for key in void])
            queued = self._queue_up([one for one in results if one.vehicle == self._config.vehicle])
            if void:
                self._withdrawn += void
                database.remove_history(self._backlog.tables, void)
                self._hold([one._replace(payload=b"") for one in queued], [])

    def next_queued(self, after: int) -> Queued | None:
        """The oldest unacknowledged message with a higher ID."""
        with self._lock:
            for outbox in self._backlog.outboxes(self._file):
                while queued := database.first_queued(outbox, after):
                    if queued.id not in self._delivered and queued.id not in self._backlog.removed:
                        return queued
                    after = queued.id
            return None

    def mark_delivered(self, queued: Queued) -> None:
        """It is removed with the next commit: a write for each would wear the flash."""
        with self._lock:
            self._delivered.add(queued.id)

    def discard(self, ids: Sequence[int]) -> None:
        """Give up messages that can never be sent. They count as dropped."""
        if not ids:
            return
        with self._lock:
            given_up = self._waiting().keys() & ids
            self._given_up += len(given_up)
            self._delivered |= given_up

    @property
    def has_delivered(self) -> bool:
        """Whether a commit would remove messages from the outbox."""
        return bool(self._delivered)

    def queued_count(self) -> int:
        with self._lock:
            return len(self._waiting())

    def queued_bytes(self) -> int:
        with self._lock:
            return sum(self._waiting().values())

    def dropped_count(self) -> int:
        with self._lock:
            return self._backlog.dropped_count(self._file) + self._given_up

    def take_damage_reports(self) -> list[str]:
        """A sentence for each damaged file found since the last call."""
        reports, self._damage = self._damage, []
        return reports

    def _waiting(self) -> dict[int, int]:
        """The bytes of each unacknowledged message, by ID."""
        sizes = self._backlog.queued_sizes(self._file)
        return {number: size for number, size in sizes.items() if number not in self._delivered}

    def _excess(self, new: Sequence[Queued]) -> list[int]:
        outboxes, gone = self._backlog.outboxes(self._file), self._backlog.removed | self._delivered
        return database.excess(outboxes, self._config.state.outbox_mb * 1e6, gone, new)

    def _hold(self, queued: Sequence[Queued], history: Sequence[HistoryRow]) -> None:
        self._backlog.add(Mail(queued, history, self._delivered, self._given_up), _HELD_BYTES)
        self._delivered, self._given_up, self._must_fold = set(), 0, True

    def _queue_up(self, messages: Sequence[Message]) -> list[Queued]:
        if self._config.mqtt is None or not messages:
            return []
        self.news.set()  # whoever wakes must wait for the lock, and so for the commit
        mqtt = self._config.mqtt
        encode = partial(wire.encode, payload_format=mqtt.payload, compress=mqtt.compress)
        first_id, self._last_id = self._last_id + 1, self._last_id + len(messages)
        return [
            Queued(number, wire.topic_of(one), wire.is_retained(one), encode(one))
            for number, one in enumerate(messages, first_id)
        ]

    def _read(self) -> State | None:
        self._file = database.open_to_read(self.path)
        if self._file is None:
            return None
        database.verify(self._file)
        self._journal = Journal(self.directory, database.journal_mark(self._file))
        with open_journal(self.directory) as commits:
            state, changed = read_back(self._file, self._journal.records(commits), self._backlog)
        self._parts = StoredParts.of(state, changed)
        if lost := self._journal.lost:
            self._must_fold = True
            self._damage.append(f"{self._journal.path} was damaged; {lost + 1} commits are lost.")
        history = self._backlog.history(self._file)
        for row in history:
            codec.unpack(row.fields)  # damage shows now, not in a later `status`
        self._latest = {(row.kind, row.pack): row for row in history if row.kind != "event"}
        self._last_id = max([0, *self._waiting(), *self._backlog.removed])
        return state or None

    def _write(self, file: sqlite3.Connection, state: State | None, mail: Mail) -> None:
        backlog_bytes = sum(self._backlog.queued_sizes(None).values())
        mark = self._journal.mark
        is_ours = mark is not None and mark == database.journal_mark(file)
        may_append = is_ours and not self._must_fold and backlog_bytes < _FOLD_AT_BYTES
        parts, patches = self._parts, Patches()
        if state is not None:
            parts, patches = parts.updated(state, file if may_append else None)
        if may_append and (not (patches or any(mail)) or self._journal.append([patches, mail])):
            self._parts = parts
            self._backlog.add(mail)
        else:
            self._fold(file, parts, mail)

    def _fold(self, file: sqlite3.Connection, parts: StoredParts, mail: Mail) -> None:
        with transaction(file):
            parts = parts.fold_into(file)
            database.remove_history(file, self._withdrawn)
            self._backlog.fold_into(file, mail)
            mark = database.begin_journal(file)
        self._parts, self._journal = parts, Journal(self.directory, mark)
        self._withdrawn, self._must_fold = [], False
        self._backlog.clear()
        database.empty_log(file)

    def _leave_one_file(self, file: sqlite3.Connection) -> None:
        if not self._must_fold:
            if self._journal.length:
                self._fold(file, self._parts, Mail())
            self._journal.path.unlink(missing_ok=True)
        database.shrink(file)

    def _open_to_write(self) -> sqlite3.Connection:
        if self._directory_lock is None:
            self._directory_lock = lock_directory(self.directory)
            if self.path.exists():
                raise PackwatchError(f"{self.path}: this state appeared late; start again.")
        self._set_damage_aside()
        self._close_file()
        try:
            return database.open_to_write(self.path)
        except sqlite3.Error:
            self._file = database.open_to_read(self.path)  # its outbox can still be sent
            raise

    def _note_damage(self, error: Exception) -> None:
        self._close_file()
        self._parts, self._journal = StoredParts(), Journal(self.directory)
        self._damage_in_place = error

    def _set_damage_aside(self) -> None:
        if self._damage_in_place is not None:
            aside = database.set_aside(self.path)
            cause = _cause(self._damage_in_place)
            self._damage.append(f"{self.path} was damaged ({cause}) and is kept as {aside.name}.")
            self._damage_in_place = None

    def _close_file(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file, self._writable = None, False


def _cause(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error)
