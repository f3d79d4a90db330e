"""Messages and acknowledgements that the database has yet to get, and reading a whole state."""

import math
from collections.abc import Collection, Iterable, Sequence
from contextlib import closing
from sqlite3 import Connection
from typing import Any, NamedTuple

from packwatch.analysis import State
from packwatch.store import database
from packwatch.store.database import HistoryRow, Queued
from packwatch.store.parts import Patches, apply_patches, read_parts


class Mail(NamedTuple):
    """What one commit does to the outbox and the history."""

    queued: Sequence[Queued] = ()
    history: Sequence[HistoryRow] = ()
    removed: Collection[int] = ()  # from the outbox, by ID
    dropped: int = 0  # how many of those were never delivered


class Backlog:
    """The database's outbox and history once more, in memory, with what came since the last fold.

    Its methods answer for both together. `file` is the database, if there is one.
    """

    def __init__(self) -> None:
        self.tables = database.in_memory()
        self.removed: set[int] = set()  # from the file's outbox, where they still are

    def close(self) -> None:
        self.tables.close()

    def add(self, mail: Mail, cap_bytes: float = math.inf) -> None:
        """`cap_bytes` is for the messages in memory."""
        database.add_queued(self.tables, mail.queued)
        database.add_history(self.tables, mail.history)
        self.removed |= set(mail.removed) - database.remove_queued(self.tables, mail.removed)
        excess = database.excess([self.tables], cap_bytes) if mail.queued else []
        database.remove_queued(self.tables, excess)
        database.add_dropped(self.tables, mail.dropped + len(excess))

    def fold_into(self, file: Connection, last: Mail) -> None:
        """Follow it with `clear` once the transaction has succeeded."""
        gone = self.removed.union(last.removed)
        queued = [*database.all_queued(self.tables), *last.queued]
        database.remove_queued(file, gone)
        database.add_queued(file, (one for one in queued if one.id not in gone))
        database.add_dropped(file, database.dropped_count(self.tables) + last.dropped)
        database.add_history(file, [*database.history_rows(self.tables), *last.history])

    def clear(self) -> None:
        self.tables.executescript("DELETE FROM outbox; DELETE FROM history; DELETE FROM notes")
        self.removed = set()

    def outboxes(self, file: Connection | None) -> list[Connection]:
        """The older first."""
        return [file, self.tables] if file else [self.tables]

    def queued_sizes(self, file: Connection | None) -> dict[int, int]:
        """In bytes, by ID."""
        sizes = (row for one in self.outboxes(file) for row in database.queued_sizes(one))
        return {number: size for number, size in sizes if number not in self.removed}

    def dropped_count(self, file: Connection | None) -> int:
        return sum(map(database.dropped_count, self.outboxes(file)))

    def history(self, file: Connection) -> list[HistoryRow]:
        """As a fold would leave it."""
        with closing(database.in_memory()) as merged:
            for older_first in (file, self.tables):
                database.add_history(merged, database.history_rows(older_first))
            return list(database.history_rows(merged))


def read_back(file: Connection, records: Iterable[Any], backlog: Backlog) -> tuple[State, set[str]]:
    """The state as of the last commit, and its parts that the journal changed. Fills `backlog`."""
    state, changed = read_parts(file), set[str]()
    patches: Patches
    for patches, mail in records:
        apply_patches(state, patches)
        changed.update(patches)
        backlog.add(Mail(*mail))
    return dict(sorted(state.items())), changed
