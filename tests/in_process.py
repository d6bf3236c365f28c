"""A fixture that does a grid's jobs in the test's own process, since starting another takes seconds."""

import pickle

import pytest

from openmm_mws.studies import pool


@pytest.fixture
def here(monkeypatch):
    def run(self, jobs):
        for key, job in jobs.items():
            yield key, pool.passed_on(pool.attempt(pickle.loads(pickle.dumps(job))))

    monkeypatch.setattr(pool.Pool, "run", run)
