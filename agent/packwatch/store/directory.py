"""The state directory: where it is, who holds it, and how commands reach it from outside.

One agent locks the directory and alone writes the state. Other commands read a snapshot of
its last commit, and ask for a change by leaving a small file, so they work whether or not it runs.
"""

import os
import sqlite3
import time
from contextlib import closing
from dataclasses import dataclass
from hashlib import sha256
from io import BytesIO
from pathlib import Path

from packwatch.analysis import State
from packwatch.config import Config
from packwatch.errors import PackwatchError
from packwatch.messages import EventMessage, HealthMessage, Message
from packwatch.store import database
from packwatch.store.backlog import Backlog, read_back
from packwatch.store.journal import Journal, open_journal, sync_directory

SERVICE_DIRECTORY = Path("/var/lib/packwatch")
_SERVICE_CONFIGS = Path("/etc/packwatch")
HEALTH_PART = "service/health"  # in the state: fresher than is worth publishing
_REQUEST_SUFFIX = ".replaced"


def state_directory(config: Config, config_path: Path) -> Path:
    """The same answer for the agent and for the commands that an operator runs beside it."""
    if config.state.directory:
        return config.state.directory
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0])
    if config_path.absolute().parent == _SERVICE_CONFIGS:
        return SERVICE_DIRECTORY
    return config_path.with_suffix(".state")


def lock_directory(directory: Path) -> int:
    """Make the directory and lock it until the returned descriptor is closed."""
    directory.mkdir(parents=True, exist_ok=True)
    for _ in range(10):  # `is_locked` holds the lock for an instant
        if (descriptor := _try_lock(directory)) is not None:
            return descriptor
        time.sleep(0.05)
    raise PackwatchError(
        f"{directory}: another packwatch is using this state; stop it, or use another directory."
    )


def is_locked(directory: Path) -> bool:
    descriptor = _try_lock(directory)
    if descriptor is not None:
        os.close(descriptor)
    return descriptor is None


def _try_lock(directory: Path) -> int | None:
    """The directory itself is locked: that needs no write, and ends with the process."""
    import fcntl  # POSIX only; a replay without state must run anywhere

    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    return descriptor


def request_replacement(directory: Path, pack: str) -> None:
    """Leave word, safe from a power cut, that a pack was replaced."""
    draft = directory / f"{sha256(pack.encode()).hexdigest()[:12]}.draft"
    with draft.open("wb") as file:
        os.fchmod(file.fileno(), 0o644)  # root writes it, and the agent is not root
        file.write(pack.encode())
        file.flush()
        os.fsync(file.fileno())
    draft.replace(draft.with_suffix(_REQUEST_SUFFIX))
    sync_directory(directory)


def requested_replacements(directory: Path) -> dict[Path, str]:
    """Each waiting request's file and pack."""
    try:
        paths = sorted(path for path in directory.iterdir() if path.suffix == _REQUEST_SUFFIX)
        return {path: path.read_bytes().decode(errors="replace") for path in paths}
    except OSError:
        return {}


@dataclass(frozen=True)
class Snapshot:
    """The contents as of the latest commit."""

    running: bool
    state: State
    history: list[Message]  # oldest first
    queued_messages: int
    dropped_messages: int
    replacements: list[str]  # packs declared replaced, which the agent has yet to learn

    @property
    def health(self) -> HealthMessage | None:
        if HEALTH_PART in self.state:
            return HealthMessage.model_validate(self.state[HEALTH_PART])
        return next((one for one in self.history[::-1] if isinstance(one, HealthMessage)), None)

    @property
    def results(self) -> list[Message]:
        """The latest of each kind and pack."""
        latest = {(one.kind, one.subject): one for one in self.history}
        return [one for one in latest.values() if not isinstance(one, EventMessage | HealthMessage)]

    @property
    def events(self) -> list[EventMessage]:
        return [one for one in self.history if isinstance(one, EventMessage)]


def read_snapshot(directory: Path) -> Snapshot:
    path = directory / database.FILE_NAME
    try:
        # The journal first: a fold in between only makes the database the newer of the two.
        with open_journal(directory) as journal:
            commits = BytesIO(journal.read())
        file = database.open_to_read(path)
        if file is None:
            raise PackwatchError(
                f"{directory}: there is no state here; start `packwatch run`, or name another"
                " directory with --state."
            )
        with closing(file), closing(Backlog()) as backlog, database.transaction(file):
            records = Journal(directory, database.journal_mark(file)).records(commits)
            return Snapshot(
                running=is_locked(directory),
                state=read_back(file, records, backlog)[0],
                history=list(database.messages_in(backlog.history(file))),
                queued_messages=len(backlog.queued_sizes(file)),
                dropped_messages=backlog.dropped_count(file),
                replacements=list(requested_replacements(directory).values()),
            )
    except (sqlite3.Error, OSError, database.DamageError, ValueError) as error:
        cure = "the agent sets it aside" if database.is_damage(error) else "check its permissions"
        raise PackwatchError(f"{path}: the state cannot be read ({error}); {cure}.") from None
