"""A real PostgreSQL server on loopback, in a folder of its own."""

import itertools
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest

from tests.support import program
from tests.support.broker import Server, free_port, wait_for

PASSWORD = "only-for-tests"


def _programs():
    """The folder of the server's programs, which Debian keeps off the PATH; or a skip."""
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    if not any(found):
        pytest.skip("needs the program initdb (PostgreSQL)")
    return Path(next(filter(None, found))).resolve().parent


def _owner():
    """Popen's arguments for the server's user. PostgreSQL refuses to run as root."""
    if os.geteuid() != 0:
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


class Postgres:
    """`settings` are the server's, such as `fsync=off`. It can be crashed and started again."""

    def __init__(self, *settings):
        self.port = free_port()
        self.process = None
        self._programs = _programs()
        self._settings = ["listen_addresses=127.0.0.1", "unix_socket_directories=", *settings]
        self._numbers = itertools.count(1)

    def __enter__(self):
        # Not under pytest's folder, which only its owner may enter.
        self._folder = Path(tempfile.mkdtemp(prefix="packwatch-postgres-"))
        try:
            self._initialise()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.crash()
        shutil.rmtree(self._folder)

    def start(self):
        options = [part for setting in self._settings for part in ("-c", setting)]
        self.process = self._run("postgres", "-p", str(self.port), *options)
        wait_for(lambda: self.process.poll() is not None or self._answers(), "PostgreSQL")
        assert self.process.poll() is None, self._log()

    def stop(self):
        self.process.send_signal(signal.SIGINT)
        self.process.wait()

    def crash(self):
        """End every process at once, with no checkpoint."""
        if self.process:
            self.process.send_signal(signal.SIGQUIT)
            self.process.wait()

    def url(self, database="postgres", password=PASSWORD):
        return f"postgresql://fleet:{password}@127.0.0.1:{self.port}/{database}"

    def new_database(self, options=""):
        """An empty database's URL."""
        name = f"fleet{next(self._numbers)}"
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def drop_databases(self):
        with psycopg.connect(self.url(), autocommit=True) as connection:
            listing = "SELECT datname FROM pg_database WHERE datname LIKE 'fleet%'"
            for (name,) in connection.execute(listing).fetchall():
                connection.execute(f"DROP DATABASE {name} WITH (FORCE)")

    def _initialise(self):
        (self._folder / "password").write_text(PASSWORD)
        if owner := _owner():
            for path in (self._folder, self._folder / "password"):
                os.chown(path, owner["user"], owner["group"])
        login = ["--username=fleet", "--pwfile=password", "--auth=scram-sha-256"]
        initdb = self._run("initdb", *login, "--encoding=UTF8", "--no-locale", "--no-sync")
        assert initdb.wait() == 0, self._log()

    def _run(self, name, *args):
        command = [self._programs / name, "-D", "data", *args]
        with (self._folder / "log").open("ab") as log:
            return subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=log, **_owner())

    def _log(self):
        return (self._folder / "log").read_text()

    def _answers(self):
        try:
            psycopg.connect(self.url()).close()
        except psycopg.OperationalError:
            return False
        return True


@contextmanager
def pgbouncer(postgres, pool_size):
    """PgBouncer in transaction mode. Gives a function that turns a database's URL into its own."""
    port = free_port()
    with tempfile.TemporaryDirectory(prefix="packwatch-pgbouncer-") as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "users").write_text(f'"fleet" "{PASSWORD}"\n')
        lines = [
            *["[databases]", f"* = host=127.0.0.1 port={postgres.port}", "[pgbouncer]"],
            *["listen_addr = 127.0.0.1", f"listen_port = {port}", "unix_socket_dir ="],
            *["auth_type = scram-sha-256", f"auth_file = {folder / 'users'}"],
            *["pool_mode = transaction", f"default_pool_size = {pool_size}"],
            # As when each transaction lands on another connection, only at once.
            *["server_reset_query_always = 1", "server_round_robin = 1"],
            *(["user = nobody"] if _owner() else []),
        ]
        (folder / "pgbouncer.ini").write_text("\n".join(lines) + "\n")
        with Server([program("pgbouncer"), folder / "pgbouncer.ini"], port, folder / "log"):
            yield lambda url: url.replace(f":{postgres.port}/", f":{port}/")
