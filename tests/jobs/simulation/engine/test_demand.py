from collections import Counter

import numpy as np
import pytest

from fabroute.jobs.simulation.engine.demand import LoggedDemand, Order
from fabroute.jobs.simulation.made_up.builder import START
from fabroute.server.routing.records import DAY, HOUR, MINUTE

LATER = START + 10 * DAY


def logged_days():
    """Batches of three, every 5 minutes by day and every 20 by night."""
    times = [
        START + minute * MINUTE
        for minute in range(0, 3 * 24 * 60, 5)
        if 8 <= minute // 60 % 24 < 20 or minute % 20 == 0
    ]
    return LoggedDemand([Order(at, origin, "Z") for at in times for origin in "AAB"])


@pytest.mark.parametrize("load", [0.5, 1, 1.25])
def test_load_scales_the_rate_and_keeps_batches_and_pairs(load):
    demand = logged_days()
    orders = demand.orders(np.random.default_rng(0), LATER, LATER + 20 * DAY, load)
    assert len(orders) / (20 * 24) == pytest.approx(load * demand.per_hour, rel=0.04)
    assert set(Counter(order.at for order in orders).values()) == {3}
    assert sum(order.origin == "B" for order in orders) * 3 == len(orders)
    assert [order.at for order in orders] == sorted(order.at for order in orders)
    assert orders[0].at >= LATER and orders[-1].at < LATER + 20 * DAY


def test_each_hour_of_the_day_keeps_its_demand():
    orders = logged_days().orders(np.random.default_rng(0), LATER, LATER + 20 * DAY, 1)
    by_hour = Counter(order.at % DAY // HOUR for order in orders)
    assert (by_hour[14] / 20, by_hour[2] / 20) == pytest.approx((36, 9), rel=0.05)


def test_a_log_shorter_than_a_stretch_is_played_over_and_over():
    demand = LoggedDemand([Order(START + minute * MINUTE, "A", "B") for minute in range(30)])
    orders = demand.orders(np.random.default_rng(0), LATER, LATER + 6 * HOUR, 1)
    assert len(orders) == pytest.approx(360, rel=0.05)
