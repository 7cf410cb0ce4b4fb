import numpy as np
import pytest
from scipy import stats

from fabroute.jobs.trial.analysis import Verdict, analyse, tosses_within
from fabroute.jobs.trial.intervals import ERROR_RATE, FEWEST_TOSSES, boundary
from fabroute.jobs.trial.planning import whole_plant_change
from fabroute.jobs.trial.switchback import in_fabroute_arm
from fabroute.server.live.trial_arms import partner_of_block, toss_of_block
from fabroute.server.routing.records import DAY, HOUR, MINUTE, SECOND
from tests.jobs.trial.made_up import START, TRIAL, switched, traffic, with_waits


def after(days, journeys, trial=TRIAL):
    return analyse(trial, journeys, START + int(days * DAY))


@pytest.mark.parametrize("tosses", [6, 30, 200])
def test_the_boundary_is_where_the_mixture_of_t_likelihoods_reaches_one_in_twenty(tosses):
    bound = boundary(tosses)
    t = np.sqrt(bound * (tosses - 1) / (tosses - bound))
    # Under a normal mixture of effects with precision 2, t is a central t stretched by this.
    stretch = np.sqrt(1 + tosses / 2)
    assert stats.t.pdf(t, tosses - 1, scale=stretch) / stats.t.pdf(t, tosses - 1) == pytest.approx(
        1 / ERROR_RATE
    )
    assert boundary(FEWEST_TOSSES) < FEWEST_TOSSES and boundary(FEWEST_TOSSES - 1) > FEWEST_TOSSES - 1


def test_daily_looks_seldom_find_a_difference_that_a_test_by_command_often_does():
    claims = naive = 0
    for seed in range(60):
        trial, journeys = TRIAL._replace(seed=seed), traffic(7, seed, per_day=300)
        looks = [after(day, journeys, trial).changes for day in range(1, 8)]
        claims += any(change.is_higher or change.is_lower for look in looks for change in look.values())
        ours = in_fabroute_arm(trial, journeys)
        seen = (journeys.set_out < START + day * DAY for day in range(1, 8))
        naive += any(
            stats.ttest_ind(journeys.waiting[kept & ours], journeys.waiting[kept & ~ours]).pvalue < 0.05
            for kept in seen
        )
    assert claims <= 3
    assert naive > 15


def test_the_intervals_cover_the_truth_and_find_a_real_gain():
    plant = traffic(300, seed=1000)
    truth = whole_plant_change(with_waits(plant, 0.5), plant)
    covered, found = dict.fromkeys(truth, 0), dict.fromkeys(truth, 0)
    for seed in range(30):
        trial = TRIAL._replace(seed=seed)
        changes = after(10, switched(trial, traffic(10, seed), 0.5), trial).changes
        for name, true in truth.items():
            covered[name] += changes[name].percent_low <= true <= changes[name].percent_high
            found[name] += changes[name].is_lower
    assert min(covered.values()) >= 28
    assert min(found.values()) >= 24


def test_a_trip_mix_that_differs_between_arms_is_no_change():
    journeys = traffic(6)
    ours = in_fabroute_arm(TRIAL, journeys)
    longer = np.where(ours & (np.arange(len(ours)) % 2 == 0), 7, journeys.trip)
    mixed = journeys._replace(trip=longer, seconds=100 + 40 * longer + journeys.waiting)
    assert mixed.seconds[ours].mean() - mixed.seconds[~ours].mean() > 60
    found, even = (after(6, each).changes["mean"].difference for each in (mixed, journeys))
    assert found == pytest.approx(even, abs=5)


def test_what_happens_in_a_washout_does_not_count():
    journeys = traffic(3)
    early = (journeys.set_out - START) % HOUR < 15 * MINUTE
    carried = journeys._replace(seconds=journeys.seconds + 30 * (early & in_fabroute_arm(TRIAL, journeys)))
    assert after(4, carried).changes == after(4, journeys).changes
    assert after(4, carried).in_washout == early.sum()


def test_a_block_waits_for_its_open_deliveries_but_not_for_ever():
    journeys = traffic(2)
    journeys = journeys.where(journeys.set_out < START + DAY - 10 * MINUTE)
    last = np.arange(len(journeys.seconds)) == len(journeys.seconds) - 1
    lost = journeys._replace(seconds=np.where(last, np.nan, journeys.seconds), unsettled=last)
    soon = 1 + 15 * MINUTE / DAY
    assert (after(soon, journeys).blocks, after(soon, lost).blocks) == (24, 22)
    later = after(1.2, lost)
    assert later.blocks == 24
    assert sum(arm.commands - arm.delivered for arm in later.arms.values()) == 1


def test_an_arm_that_strands_its_slowest_carriers_is_worse_not_quicker():
    journeys = traffic(6)
    stranded = in_fabroute_arm(TRIAL, journeys) & (journeys.waiting > 100)
    found = after(
        6, journeys._replace(seconds=np.where(stranded, np.nan, journeys.seconds), unsettled=stranded)
    )
    assert found.changes["mean"].is_lower
    assert (found.verdict, found.harms) == (Verdict.WORSE, ["undelivered"])


def test_wrong_clocks_do_not_swamp_the_mean():
    journeys = switched(TRIAL, traffic(8), 0.4)
    seconds = journeys.seconds.copy()
    seconds[::90], seconds[1::90] = 8 * 3600, -3600
    clean, dirty = (after(9, each).changes["mean"] for each in (journeys, journeys._replace(seconds=seconds)))
    assert dirty.is_lower
    assert dirty.percent == pytest.approx(clean.percent, abs=1)


def test_silent_hours_are_no_evidence():
    journeys = switched(TRIAL, traffic(2), 5)
    found = after(2, journeys.where((journeys.set_out - START) % DAY < 8 * HOUR))
    assert (found.verdict, found.tosses, found.blocks) == (Verdict.TOO_EARLY, 4, 16)
    assert found.days_left > 0.4
    assert after(2, journeys).verdict == Verdict.WORSE


@pytest.mark.parametrize("commands", [0, 1, 2, 5, 30])
def test_a_handful_of_commands_gives_no_verdict(commands):
    journeys = traffic(1)
    assert after(1, journeys.where(np.arange(600) < commands)).verdict == Verdict.TOO_EARLY


def test_times_that_never_vary_are_no_difference():
    journeys = traffic(2)
    same = journeys._replace(seconds=np.full(1200, 100.1), waiting=np.zeros(1200))
    found = after(2, same)
    assert found.verdict == Verdict.NO_DIFFERENCE
    assert [(change.low, change.high) for change in found.changes.values()] == [(0, 0)] * 4


def test_the_days_left_are_about_how_long_it_takes():
    ratios = []
    for seed in range(12):
        trial = TRIAL._replace(seed=seed)
        journeys = switched(trial, traffic(24, seed, per_day=200), 0.7)
        if (early := after(4, journeys, trial)).verdict == Verdict.UNDECIDED:
            took = next((day for day in range(5, 25) if after(day, journeys, trial).days_left == 0), 25)
            ratios.append((4 + early.days_left) / took)
    assert len(ratios) > 6
    assert 0.6 < np.median(ratios) < 1.7


@pytest.mark.parametrize("minutes", [45, 120, 480, 1440])
def test_tosses_are_counted_as_they_are_made(minutes):
    trial = TRIAL._replace(block_seconds=minutes * MINUTE // SECOND)
    for blocks in range(80):
        paired = (block for block in range(blocks) if partner_of_block(trial, block) < blocks)
        assert tosses_within(trial, blocks) == len({toss_of_block(trial, block) for block in paired})
