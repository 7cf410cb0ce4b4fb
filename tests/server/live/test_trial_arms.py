from collections import Counter

import pytest

from fabroute.server.live.trial_arms import (
    FABROUTE,
    USUAL,
    Trial,
    arm_of_block,
    assignment,
    holding_usual,
    partner_of_block,
    toss_of_block,
)

HOUR = 3600 * 10**6
START = 1_700_000_123 * 10**6
TRIAL = Trial(1, START, None, seed=7, block_seconds=3600, washout_seconds=600, design={})


def test_the_arms_of_a_stored_trial_never_change():
    assert "".join(arm_of_block(TRIAL, block)[0] for block in range(60)) == (
        "fuuffuufuffuufuffuufufufuffuuffufuuffufuuffufufuuffufuuffufu"
    )


@pytest.mark.parametrize("minutes", [10, 45, 60, 240, 480, 1440])
def test_each_time_of_day_gets_each_arm_once_in_two_days(minutes):
    trial = TRIAL._replace(block_seconds=60 * minutes)
    for moment in range(START, START + 24 * HOUR, HOUR // 7):
        for day in (0, 2, 40):
            both = {assignment([trial], moment + 24 * HOUR * (day + later)) for later in (0, 1)}
            assert both == {(1, FABROUTE), (1, USUAL)}


def test_seeds_give_fair_and_independent_tosses():
    orders = Counter(
        tuple(arm_of_block(TRIAL._replace(seed=seed), block) for block in (0, 2, 48)) for seed in range(800)
    )
    assert len(orders) == 8
    assert all(70 < count < 130 for count in orders.values())


def test_a_trial_holds_from_its_start_until_just_before_its_end():
    first = TRIAL._replace(ends_at=START + HOUR)
    second = TRIAL._replace(trial_id=2, starts_at=START + 2 * HOUR)
    found = [assignment([second, first], START + at) for at in (-1, 0, HOUR - 1, HOUR, 2 * HOUR)]
    assert [each and each[0] for each in found] == [None, 1, 1, None, 2]


def test_rows_written_by_hand_do_not_split_replicas():
    later = TRIAL._replace(trial_id=2, starts_at=START + 1)
    broken = TRIAL._replace(trial_id=3, starts_at=START + 2, block_seconds=0)
    for trials in ([TRIAL, later, broken], [broken, later, TRIAL]):
        assert assignment(trials, START + HOUR)[0] == 2


@pytest.mark.parametrize("minutes", [7, 60, 480, 1440, 4000])
def test_partners_share_a_toss_and_differ_in_arm(minutes):
    trial = TRIAL._replace(block_seconds=60 * minutes)
    for block in range(500):
        partner = partner_of_block(trial, block)
        assert partner_of_block(trial, partner) == block
        assert toss_of_block(trial, partner) == toss_of_block(trial, block)
        assert arm_of_block(trial, partner) != arm_of_block(trial, block)


def test_the_guard_holds_the_usual_route_until_a_person_or_another_trial_lifts_it():
    def held(*trials):
        return [holding_usual(trials, START + hour * HOUR) for hour in range(4)]

    stopped = TRIAL._replace(ends_at=START + HOUR)
    guarded = stopped._replace(design={"guarded": True})
    resumed = stopped._replace(design={"guarded": True, "resumed_at": START + 3 * HOUR})
    later = TRIAL._replace(trial_id=2, starts_at=START + 2 * HOUR)
    assert held() == held(stopped) == held(stopped._replace(design=[])) == [None] * 4
    assert held(guarded) == held(guarded, later._replace(ends_at=later.starts_at)) == [None, 1, 1, 1]
    assert held(resumed) == [None, 1, 1, None]
    assert held(guarded, later) == [None, 1, None, None]
