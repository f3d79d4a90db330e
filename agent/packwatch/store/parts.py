"""The pipeline's state on the disk, so that a checkpoint writes little more than what is new.

The table `state` has a row for each part, as of the last fold. Each commit in the journal holds a
patch for each part that it changed, or None for one that is gone.
"""

import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from sqlite3 import Connection
from typing import Self

from packwatch.analysis import State
from packwatch.store import codec
from packwatch.store.patches import WHOLE, Patch, difference, patched

Patches = dict[str, Patch | None]


@dataclass(frozen=True)
class StoredParts:
    """What the table and the journal hold together."""

    digests: Mapping[str, int] = field(default_factory=dict)  # of every part
    changed: Mapping[str, bytes] = field(default_factory=dict)  # since the fold; packed

    @classmethod
    def of(cls, state: State, changed: Collection[str]) -> Self:
        digests = _digests(state)
        return cls(digests, {name: codec.pack(state[name]) for name in changed if name in state})

    def updated(self, state: State, database: Connection | None) -> tuple[Self, Patches]:
        """What they hold once `state` is committed, and the patches that lead there.

        A fold needs no patches, and gives no `database` to compare with.
        """
        digests = _digests(state)
        changed = {name: blob for name, blob in self.changed.items() if name in state}
        patches: Patches = dict.fromkeys(self.digests.keys() - state.keys())
        for name, part in state.items():
            if digests[name] == self.digests.get(name):
                continue
            serialised = codec.serialise(part)
            if database and (patch := self._patch(database, name, serialised)):
                patches[name] = patch
            changed[name] = zlib.compress(serialised, zlib.Z_BEST_SPEED)
        return type(self)(digests, changed), patches

    def fold_into(self, database: Connection) -> Self:
        for (name,) in database.execute("SELECT name FROM state").fetchall():
            if name not in self.digests:
                database.execute("DELETE FROM state WHERE name = ?", (name,))
        upsert = "INSERT INTO state VALUES (?1, ?2) ON CONFLICT DO UPDATE SET value = ?2"
        database.executemany(upsert, self.changed.items())
        return type(self)(self.digests)

    def _patch(self, database: Connection, name: str, serialised: bytes) -> Patch | None:
        new = codec.deserialise(serialised)  # as it will be read: tuples are lists
        if name not in self.digests:
            return [WHOLE, new]
        return difference(codec.unpack(self.changed.get(name) or _row(database, name)), new)


def read_parts(database: Connection) -> State:
    rows = database.execute("SELECT name, value FROM state")
    return {name: codec.unpack(blob) for name, blob in rows}


def apply_patches(state: State, patches: Patches) -> None:
    try:
        for name, patch in patches.items():
            if patch is None:
                del state[name]
            else:
                state[name] = patched(state.get(name), patch)
    except (LookupError, TypeError, AttributeError):
        raise ValueError("its journal does not fit its state") from None


def _digests(state: State) -> dict[str, int]:
    return dict(zip(state, map(codec.digester(), state.values()), strict=True))


def _row(database: Connection, name: str) -> bytes:
    row = database.execute("SELECT value FROM state WHERE name = ?", (name,)).fetchone()
    if row is None:
        raise ValueError("a part of its state is missing")
    return bytes(row[0])
