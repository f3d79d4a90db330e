"""The SQLite file: its format, opening it, setting it aside when damaged, and its tables.

`state` holds the pipeline's state, in parts. `outbox` holds what waits for the broker, oldest
first. `history` holds results for `status` and reports. All are as of the journal's last fold.
"""

import os
import sqlite3
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from sqlite3 import Connection
from typing import NamedTuple, Self

from packwatch.errors import PackwatchError
from packwatch.messages import KINDS, Message
from packwatch.messages.event import URGENT_EVENTS
from packwatch.models import ValidationError
from packwatch.store import codec, journal

FILE_NAME = "state.sqlite"
FORMAT = 2  # raise it with any change that an older release would misread; 1 had no journal
_APPLICATION_ID = int.from_bytes(b"PkWt")

_SCHEMA = f"""
PRAGMA page_size = 1024;  -- most parts of the state are smaller
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN;
CREATE TABLE state (name TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE notes (name TEXT PRIMARY KEY, value NOT NULL);
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY, topic TEXT NOT NULL, retain INTEGER NOT NULL, payload BLOB NOT NULL
);
CREATE TABLE history (
    id INTEGER PRIMARY KEY, kind TEXT NOT NULL, pack TEXT, time REAL NOT NULL, fields BLOB NOT NULL
);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""
# How many are kept of a kind, for each pack; of other kinds, the latest. A week of rankings keeps
# the file from growing once the first window is full; the other counts are our judgement.
_KEPT = {"ranking": 7 * 24, "balancing": 24, "event": 50}


class DamageError(Exception):
    """The file is not what we wrote."""


def is_damage(error: Exception) -> bool:
    """Whether the file is at fault, as opposed to the disk."""
    if isinstance(error, sqlite3.Error):
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
        return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
    return isinstance(error, DamageError | ValueError)


def in_memory() -> Connection:
    database = _connect(":memory:")
    database.executescript(_SCHEMA)
    return database


def open_to_write(path: Path) -> Connection:
    """Open a file that `open_to_read` has accepted, or make it."""
    with ExitStack() as on_error:
        database = on_error.enter_context(closing(_connect(path.absolute().as_uri())))
        if _is_blank(database):
            database.executescript(_SCHEMA)
        # With a write-ahead log, a reader neither waits for a fold nor holds it up.
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = FULL")
        database.execute("PRAGMA secure_delete = OFF")
        on_error.pop_all()
    return database


def open_to_read(path: Path) -> Connection | None:
    """Open the file without changing it, even on a disk that takes no writes.

    Returns None if nothing is stored yet.
    """
    if not path.exists():
        return None
    try:
        return _open_checked(path, "mode=ro")
    except sqlite3.OperationalError:
        # SQLite wants to make its index files. With no log to replay, it can do without.
        log = _beside(path, "-wal")
        if log.exists() and log.stat().st_size:
            raise
        return _open_checked(path, "immutable=1")


def empty_log(database: Connection) -> None:
    """Move SQLite's own log into the file. If a reader or the disk is in the way, it can wait."""
    patience_ms = _pragma(database, "busy_timeout")
    with suppress(sqlite3.Error):
        database.executescript("PRAGMA busy_timeout = 0; PRAGMA wal_checkpoint(TRUNCATE)")
    database.execute(f"PRAGMA busy_timeout = {patience_ms}")


def shrink(database: Connection) -> None:
    """Give free pages back if they are many. Moving pages is a write, and a fold reuses a few."""
    if _pragma(database, "freelist_count") > _pragma(database, "page_count") / 4:
        database.executescript("PRAGMA incremental_vacuum")


def verify(database: Connection) -> None:
    (answer,) = database.execute("PRAGMA quick_check(1)").fetchone()
    if answer != "ok":
        raise DamageError("its pages do not fit together")


def set_aside(path: Path) -> Path:
    """Rename the file, with its log and its journal, to the first free name."""
    names = (_beside(path, f".damaged-{number}") for number in count(1))
    aside = next(name for name in names if not name.exists())
    if (commits := path.with_name(journal.FILE_NAME)).exists():
        commits.rename(_beside(aside, commits.suffix))
    for suffix in ("-wal", "-shm", "-journal", ""):
        if _beside(path, suffix).exists():
            _beside(path, suffix).rename(_beside(aside, suffix))
    return aside


@contextmanager
def transaction(database: Connection) -> Iterator[None]:
    database.execute("BEGIN")
    with database:
        yield


def journal_mark(database: Connection) -> int | None:
    """What this database's records in the journal begin with. None if it has never had any."""
    row = database.execute("SELECT value FROM notes WHERE name = 'journal_mark'").fetchone()
    return row and int(row[0])


def begin_journal(database: Connection) -> int:
    """Disown the journal's records, and return the mark for the next ones."""
    mark = int.from_bytes(os.urandom(4))
    database.execute("REPLACE INTO notes VALUES ('journal_mark', ?)", (mark,))
    database.execute(f"PRAGMA user_version = {FORMAT}")
    return mark


def _open_checked(path: Path, option: str) -> Connection | None:
    with ExitStack() as unless_accepted:
        uri = f"{path.absolute().as_uri()}?{option}"
        database = unless_accepted.enter_context(closing(_connect(uri)))
        if _is_blank(database):
            return None
        if _pragma(database, "application_id") != _APPLICATION_ID:
            raise DamageError("it is another program's database")
        if (version := _pragma(database, "user_version")) > FORMAT:
            raise PackwatchError(
                f"{path}: a newer packwatch wrote this state (format {version}; this release reads"
                f" up to {FORMAT}); upgrade packwatch, or use another directory."
            )
        unless_accepted.pop_all()
    return database


def _connect(uri: str) -> Connection:
    database = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
    database.execute("PRAGMA temp_store = MEMORY")
    return database


def _is_blank(database: Connection) -> bool:
    database.execute("PRAGMA cache_size = -256")  # in KiB
    has_tables = database.execute("SELECT 1 FROM sqlite_master").fetchone()
    return not has_tables and not _pragma(database, "user_version")


def _pragma(database: Connection, name: str) -> int:
    return int(database.execute(f"PRAGMA {name}").fetchone()[0])


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


class Queued(NamedTuple):
    id: int
    topic: str
    retain: bool
    payload: bytes


def add_queued(database: Connection, messages: Iterable[Queued]) -> None:
    database.executemany("INSERT OR IGNORE INTO outbox VALUES (?, ?, ?, ?)", messages)


def remove_queued(database: Connection, ids: Iterable[int]) -> set[int]:
    """Returns those that were there."""
    delete = "DELETE FROM outbox WHERE id = ?"
    return {one for one in ids if database.execute(delete, (one,)).rowcount}


def first_queued(database: Connection, after: int) -> Queued | None:
    query = "SELECT * FROM outbox WHERE id > ? ORDER BY id LIMIT 1"
    row = database.execute(query, (after,)).fetchone()
    return None if row is None else Queued(*row)


def all_queued(database: Connection) -> list[Queued]:
    return [Queued(*row) for row in database.execute("SELECT * FROM outbox ORDER BY id")]


def queued_sizes(database: Connection) -> Iterable[tuple[int, int]]:
    """Each message's ID and bytes."""
    return database.execute("SELECT id, length(payload) FROM outbox")


def dropped_count(database: Connection) -> int:
    query = "SELECT total(value) FROM notes WHERE name = 'dropped_messages'"
    return int(database.execute(query).fetchone()[0])


def add_dropped(database: Connection, more: int) -> None:
    if more:
        total = dropped_count(database) + more
        database.execute("REPLACE INTO notes VALUES ('dropped_messages', ?)", (total,))


def excess(
    outboxes: Sequence[Connection],
    cap_bytes: float,
    gone: Collection[int] = (),
    new: Sequence[Queued] = (),
) -> list[int]:
    """Which messages must go, once those that are `gone` have left and the `new` ones have come.

    Superseded results go first, then each topic's latest, then events, the urgent ones last.
    """
    sizes = (size for one in outboxes for number, size in queued_sizes(one) if number not in gone)
    excess_bytes = sum(sizes) + sum(len(one.payload) for one in new) - cap_bytes
    if excess_bytes <= 0:
        return []
    stored = (one.execute("SELECT * FROM outbox ORDER BY id") for one in outboxes)
    latest, candidates = {}, []
    for number, topic, retain, payload in chain(*stored, new):
        if number not in gone:
            latest[topic] = number
            is_urgent = not retain and any(event.encode() in payload for event in URGENT_EVENTS)
            candidates.append((not retain, is_urgent, number, topic, len(payload)))
    candidates.sort(key=lambda one: (*one[:2], not one[0] and one[2] == latest[one[3]], one[2]))
    dropped = []
    for *_, number, _, size in candidates:
        if size and excess_bytes > 0:
            dropped.append(number)
            excess_bytes -= size
    return dropped


class HistoryRow(NamedTuple):
    kind: str
    pack: str | None
    time: float
    fields: bytes

    @classmethod
    def of(cls, message: Message) -> Self:
        fields = codec.pack(message.model_dump(mode="json"))
        return cls(message.kind, message.subject, message.time, fields)


def add_history(database: Connection, rows: Iterable[HistoryRow]) -> None:
    touched = set()
    for kind, pack, time_s, fields in rows:
        touched.add((kind, pack))
        if kind != "event":  # a repeated replay concludes at the same time
            delete = "DELETE FROM history WHERE kind = ? AND pack IS ? AND time = ?"
            database.execute(delete, (kind, pack, time_s))
        insert = "INSERT INTO history VALUES (NULL, ?, ?, ?, ?)"
        database.execute(insert, (kind, pack, time_s, fields))
    for kind, pack in touched:
        database.execute(
            "DELETE FROM history WHERE id IN (SELECT id FROM history WHERE kind = ? AND pack IS ?"
            " ORDER BY id DESC LIMIT -1 OFFSET ?)",
            (kind, pack, _KEPT.get(kind, 1)),
        )


def remove_history(database: Connection, series: Iterable[tuple[str, str | None]]) -> None:
    """Each is a kind and a pack."""
    database.executemany("DELETE FROM history WHERE kind = ? AND pack IS ?", series)


def history_rows(database: Connection) -> Iterator[HistoryRow]:
    """Oldest first."""
    rows = database.execute("SELECT kind, pack, time, fields FROM history ORDER BY id")
    return (HistoryRow(*row) for row in rows)


def messages_in(rows: Iterable[HistoryRow]) -> Iterator[Message]:
    """What another release wrote and this one cannot show is left out."""
    for row in rows:
        with suppress(KeyError, ValidationError):
            yield KINDS[row.kind].model_validate(codec.unpack(row.fields))
