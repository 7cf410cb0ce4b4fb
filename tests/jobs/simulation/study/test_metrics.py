import numpy as np
import pytest

from fabroute.jobs.simulation.study.performance import Performance, measure, paired_change
from fabroute.server.routing.records import HOUR
from fabroute.storage.errors import FabrouteError
from tests.jobs.simulation.toys import fixed, play, toy

PLANT = toy({"AB": ("belt", fixed(10)), "BC": ("lift", fixed(100))})


def test_times_are_split_as_in_the_paper_and_the_warm_up_is_left_out():
    run = play(PLANT, (0, "ABC"), (7200, "ABC"), (7200, "ABC"))
    run.end = run.start + 4 * HOUR
    # The second carrier waits 10 s for the belt and 90 s for the lift.
    assert measure(run) == Performance(
        mean=160, p95=205, queue=5, transfer=155, internal_wait=45, waiting=50, throughput=1, urgent=160
    )


def test_a_run_with_nothing_to_measure_says_what_to_change():
    with pytest.raises(FabrouteError, match="--hours"):
        measure(play(PLANT, (0, "ABC")))


def test_a_change_and_its_interval_by_hand():
    # The residuals are -2, 0 and 2, and Student's t for two degrees of freedom is 4.303.
    margin = 4.303 * 2 / 3**0.5 / 200 * 100
    change = paired_change([88, 180, 272], [100, 200, 300])
    assert change == pytest.approx((-10, -10 - margin, -10 + margin), abs=0.001)


def test_the_interval_covers_the_truth_95_times_in_100():
    random = np.random.default_rng(0)
    baselines = random.normal(600, 60, (600, 8))
    changes = map(paired_change, 0.9 * baselines + random.normal(0, 15, baselines.shape), baselines)
    assert np.mean([change.low < -10 < change.high for change in changes]) == pytest.approx(0.95, abs=0.025)
