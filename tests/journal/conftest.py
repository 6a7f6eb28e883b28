"""Every test that takes `journals` runs on SQLite alone, and again on PostgreSQL."""

import itertools

import pytest

from relayd.journal.journal import Journal
from tests.lab.postgresql import postgresql
from tests.live import wait_for


@pytest.fixture(scope="session")
def server():
    with postgresql() as running:
        yield running


class Journals:
    def __init__(self, folder, database):
        self.folder, self.database = folder, database
        self.opened = []
        self._names = itertools.count()

    def open(self, name=None):
        """With a database and no name, a host with an empty disk: all it knows comes from there."""
        name = name or (f"host{next(self._names)}" if self.database else "only")
        (self.folder / name).mkdir(exist_ok=True)
        journal = Journal(self.folder / name, self.database, name)
        self.opened.append(journal)
        if self.database:  # on a busy machine the first try may time out, and is made again
            wait_for(lambda: journal.replica.wait_until_attached(60) or journal.replica.attached)
        return journal

    async def close(self, journal):
        self.opened.remove(journal)
        await journal.close()

    async def reopen(self, journal):
        await self.close(journal)
        return self.open()


async def _journals(folder, database):
    made = Journals(folder, database)
    yield made
    for journal in made.opened:
        await journal.close()


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.peer)])
def database(request):
    return request.getfixturevalue("server").database() if request.param == "postgresql" else None


@pytest.fixture
async def journals(tmp_path, database):
    async for made in _journals(tmp_path, database):
        yield made


@pytest.fixture
async def hosts(tmp_path, server):
    async for made in _journals(tmp_path, server.database()):
        yield made
