"""Trials on made-up delivery times, where the truth is known and no simulation is needed."""

import numpy as np
from scipy.signal import lfilter

from fabroute.jobs.trial.journeys import Journeys
from fabroute.jobs.trial.switchback import spliced
from fabroute.server.live.trial_arms import Trial
from fabroute.server.routing.records import DAY, HOUR, MINUTE

START = 1_600_000_000 * 10**6
TRIAL = Trial(1, START, None, seed=0, block_seconds=3600, washout_seconds=900, design={})


def traffic(days, seed=0, per_day=600):
    """Trips of several lengths, a busy time of day, and jams that last for hours and hit all carriers."""
    random = np.random.default_rng(seed)
    count = int(days * per_day)
    at = np.sort(random.integers(int(days * DAY), size=count))
    jam = lfilter([0.3], [1, -0.9], random.normal(size=int(days * 144) + 1))[at // (10 * MINUTE)]
    waiting = random.exponential(60 * np.exp(jam + np.sin(at / HOUR * np.pi / 12) / 2))
    trip = random.integers(8, size=count)
    yes = np.ones(count, bool)
    return Journeys(START + at, trip, 100 + 40 * trip + waiting, waiting, ~yes, yes, yes, np.ones(count))


def with_waits(journeys, factor):
    saved = journeys.waiting * (1 - factor)
    return journeys._replace(seconds=journeys.seconds - saved, waiting=journeys.waiting - saved)


def switched(trial, journeys, factor):
    """fabroute's arm waits `factor` times as long."""
    return spliced(trial, with_waits(journeys, factor), journeys)
