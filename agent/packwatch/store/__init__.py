"""The pipeline's state, the outbox and the recent results: an SQLite file and its journal."""

from packwatch.store.database import Queued
from packwatch.store.directory import Snapshot, read_snapshot, state_directory
from packwatch.store.store import DiskError, Store

__all__ = ["DiskError", "Queued", "Snapshot", "Store", "read_snapshot", "state_directory"]
