from dataclasses import dataclass, replace

import numpy as np
import pytest

from fabroute.server.routing.features.examples import Examples
from fabroute.server.routing.prediction.delivery_promises import DeliveryPromises, recent_delays

NOTICE = 120.0


@dataclass
class Traffic:
    """Deliveries whose errors grow with the predicted queue, and in slow spells that no prediction sees."""

    examples: Examples
    queue: np.ndarray
    transfer: np.ndarray
    delays: np.ndarray

    @classmethod
    def drawn(cls, seed, trips, notice_spread=0.0):
        random = np.random.default_rng(seed)
        lengths = random.integers(1, 13, trips)
        bounds = np.concatenate([[0], np.cumsum(lengths)])
        rows = bounds[-1]
        queue = random.exponential(1, rows) * np.repeat(random.choice([3, 60], trips), lengths)
        transfer = random.uniform(20, 90, rows)
        delays = np.repeat(np.where(random.random(trips) < 0.15, 30.0, 0.0), lengths)
        waits = queue * random.gamma(2, 0.5, rows) + delays * random.exponential(1, rows)
        moves = transfer * random.normal(1, 0.1, rows)
        elapsed = np.add.reduceat(waits + moves, bounds[:-1]) + random.normal(NOTICE, notice_spread, trips)
        whole, edges = np.ones(trips, bool), np.zeros(rows, np.int64)
        examples = Examples([None] * trips, bounds, whole, elapsed, np.zeros((rows, 0)), edges, waits, moves)
        return cls(examples, queue, transfer, delays)

    def fit(self):
        return DeliveryPromises.fit(self.examples, self.queue, self.transfer, self.delays)

    def ask(self, promises, seconds_left=None):
        return promises.promise(self.queue, self.transfer, self.examples.bounds, seconds_left, self.delays)

    def kept(self, promises):
        return self.examples.trip_sums(self.examples.queue + self.examples.transfer) <= self.ask(promises)[0]

    @property
    def predicted(self):
        return self.examples.trip_sums(self.queue + self.transfer)


@pytest.fixture(scope="module")
def promises():
    return Traffic.drawn(0, 6000).fit()


@pytest.fixture(scope="module")
def later():
    return Traffic.drawn(1, 20_000)


def test_the_p90_covers_nine_in_ten_of_every_kind_of_later_delivery(promises, later):
    edges = np.diff(later.examples.bounds)
    calm = later.examples.trip_sums(later.queue) < 10 * edges
    slow_spell = later.examples.trip_sums(later.delays) > 0
    kept = later.kept(promises)

    assert kept.mean() == pytest.approx(0.9, abs=0.015)
    for kind in (edges <= 3, edges >= 10, calm, ~calm, slow_spell, ~slow_spell):
        assert 0.86 <= kept[kind].mean() <= 0.94


def test_a_promise_from_few_deliveries_still_holds_on_average(later):
    coverages = [later.kept(Traffic.drawn(seed, 50).fit()).mean() for seed in range(2, 32)]

    assert 0.86 <= np.mean(coverages) <= 0.94


@pytest.mark.parametrize("notice_spread", [0, 40])
def test_deadlines_are_missed_as_often_as_predicted(notice_spread):
    later = Traffic.drawn(1, 20_000, notice_spread)
    left = NOTICE + later.predicted * np.random.default_rng(2).uniform(0.7, 1.6, 20_000)

    _, chance = later.ask(Traffic.drawn(0, 6000, notice_spread).fit(), left)

    for low in (0, 0.2, 0.4, 0.6, 0.8):
        band = (low <= chance) & (chance <= low + 0.2)
        assert (later.examples.elapsed > left)[band].mean() == pytest.approx(chance[band].mean(), abs=0.05)


def test_the_chance_of_a_miss_falls_with_time_and_agrees_with_the_p90(promises, later):
    chances = np.array([later.ask(promises, left)[1] for left in (-1e9, 0, 200, 500, 1000, 3000, 1e9)])
    p90, no_deadline = later.ask(promises)

    assert no_deadline is None
    assert (chances[:2] == 1).all() and (np.diff(chances, axis=0) <= 0).all() and (chances[-1] == 0).all()
    assert (p90 > later.predicted).all()
    assert later.ask(promises, NOTICE + p90)[1] == pytest.approx(0.1, abs=0.005)


def test_broken_off_commands_do_not_count():
    traffic = Traffic.drawn(0, 400)
    whole = np.arange(400) < 300
    rows = traffic.examples.bounds[300]
    wild = np.where(np.repeat(whole, np.diff(traffic.examples.bounds)), traffic.examples.queue, 1e5)
    mixed = replace(traffic, examples=replace(traffic.examples, whole=whole, queue=wild))
    only_whole = Traffic(
        traffic.examples.of_trips(0, 300),
        traffic.queue[:rows],
        traffic.transfer[:rows],
        traffic.delays[:rows],
    )

    assert traffic.ask(mixed.fit())[0] == pytest.approx(traffic.ask(only_whole.fit())[0])


def test_a_log_that_never_shows_the_first_wait_still_gives_promises():
    def without_first_waits(traffic):
        first = traffic.examples.bounds[:-1]
        traffic.examples.queue[first], traffic.queue[first] = 0, 0
        return traffic

    past, later = without_first_waits(Traffic.drawn(0, 3000)), without_first_waits(Traffic.drawn(1, 5000))
    past.examples.queue[past.examples.bounds[:-1]] = np.nan
    past.examples.whole[:] = False

    assert 0.86 <= later.kept(past.fit()).mean() <= 0.94


@pytest.mark.parametrize("seconds", [0.0, 30.0])
def test_a_plant_that_runs_like_a_clock_is_promised_its_predicted_time(seconds):
    traffic = Traffic.drawn(0, 30)
    none, fixed = np.zeros(len(traffic.queue)), np.full(len(traffic.queue), seconds)
    total = traffic.examples.trip_sums(fixed)
    clock = Traffic(replace(traffic.examples, queue=none, transfer=fixed, elapsed=total), none, fixed, none)
    promises = clock.fit()

    assert clock.ask(promises)[0] == pytest.approx(total, abs=0.01)
    assert (clock.ask(promises, total + 1)[1] == 0).all() and (clock.ask(promises, total - 1)[1] == 1).all()


def test_recent_delays_count_only_what_is_worse_than_usual():
    names = ("device_queue_60m", "usual_device_queue", "device_slowdown_60m", "usual_transfer")
    features = np.array([[50, 20, 1.5, 40], [5, 20, 0.5, 40], [np.nan, 20, np.nan, 40]], np.float32)

    assert recent_delays(features, {name: at for at, name in enumerate(names)}).tolist() == [30 + 20, 0, 0]
