import time

from fabroute.storage import job_runs
from fabroute.storage.job_runs import RunOutcome, begin_run, claim, finish_run, recent_runs
from tests.sites import count, eventually, outcomes, sql

CLAIMANTS = "FROM pg_stat_activity WHERE datname = current_database() AND state = 'idle in transaction'"


def is_free(engine, job="rebuild"):
    with claim(engine, job) as claimed:
        return claimed


def test_a_job_has_one_claimant_at_a_time(engine):
    with claim(engine, "rebuild") as claimed:
        assert claimed
        assert not is_free(engine)
        assert is_free(engine, "refresh")
    assert is_free(engine)


def test_a_claim_does_not_hold_back_vacuum(engine):
    with claim(engine, "rebuild"):
        assert sql(engine, f"SELECT backend_xid, backend_xmin {CLAIMANTS}") == [(None, None)]


def test_a_claim_outlasts_its_lease_while_its_holder_lives(engine):
    with claim(engine, "rebuild", lease_seconds=2):
        time.sleep(2.5)
        assert not is_free(engine)


def test_a_frozen_holder_loses_its_claim(engine, monkeypatch):
    monkeypatch.setattr(job_runs, "_RENEWALS_A_LEASE", 1e-6)
    with claim(engine, "rebuild", lease_seconds=0.5):
        eventually(lambda: is_free(engine))


def test_a_run_with_no_claimant_shows_as_interrupted(engine):
    def shown():
        with engine.connect() as connection:
            return recent_runs(connection, "rebuild", 1)[0].outcome

    with claim(engine, "rebuild"):
        begin_run(engine, "rebuild")
        assert shown() == "running"
    assert shown() == "interrupted"
    finish_run(engine, begin_run(engine, "rebuild"), RunOutcome.SUCCEEDED, "")
    assert outcomes(engine, "rebuild") == ["interrupted", "succeeded"]


def test_only_the_newest_runs_of_a_job_are_kept(engine):
    begin_run(engine, "rebuild")
    sql(
        engine,
        "INSERT INTO fabroute.job_run (job, runner) SELECT 'refresh', 'x' FROM generate_series(1, 1500)",
    )
    begin_run(engine, "refresh")
    assert 990 <= count(engine, "job_run", "job = 'refresh'") <= 1010
    assert count(engine, "job_run", "job = 'rebuild'") == 1
