import pytest

from tests.support.broker import mosquitto
from tests.support.postgres import Postgres


@pytest.fixture(scope="session")
def postgres_server():
    with Postgres("fsync=off") as server:
        yield server


@pytest.fixture
def postgres(postgres_server):
    """Databases are dropped before they reach the disk, from which deleting them is slow."""
    yield postgres_server
    postgres_server.drop_databases()


@pytest.fixture(params=["sqlite", "postgres"])
def db(request, tmp_path):
    """An empty database of each engine."""
    if request.param == "sqlite":
        return str(tmp_path / "fleet #1?.sqlite")
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def broker(tmp_path):
    with mosquitto(tmp_path) as server:
        yield server
