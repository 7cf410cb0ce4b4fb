"""Plants small enough to work out by hand, and the small fab with a model."""

from functools import cache

from fabroute.jobs.simulation.engine.demand import MadeUpDemand, Order
from fabroute.jobs.simulation.engine.durations import Duration
from fabroute.jobs.simulation.engine.event_loop import Shift, simulate
from fabroute.jobs.simulation.engine.plant import Plant, Resource, Service
from fabroute.jobs.simulation.fitting.twin import made_up_twin
from fabroute.jobs.simulation.made_up.builder import START
from fabroute.jobs.simulation.policies.rivals import LoggedRouting
from fabroute.jobs.simulation.study.lineup import FABROUTE, Lineup
from fabroute.server.routing.records import HOUR, SECOND, Node
from fabroute.server.routing.settings import MethodSettings, PolicySettings
from fabroute.server.routing.training.model_fit import train
from tests.plants import small_plant, small_run

QUICK = MethodSettings(max_trees=40, learning_rate=0.15, folds=2)


def fixed(seconds):
    return Duration(seconds, variation=0)


def toy(moves, resources=None, per_hour=60, **fields):
    """`moves` maps an edge, written as its two one-letter nodes, to its device and duration."""
    services = {tuple(edge): Service(*service) for edge, service in moves.items()}
    names = sorted({node for edge in services for node in edge})
    devices = {service.resource: Resource() for service in services.values()} | (resources or {})
    demand = MadeUpDemand({(names[0], names[-1]): 1}, per_hour, daily_swing=0, run_share=0)
    nodes = [Node(name) for name in names]
    return Plant(nodes, frozenset(names[1:-1]), devices, services, demand, frozenset(devices), **fields)


def play(plant, *orders, stops=(), seed=0):
    """Each order is (seconds from the start, path)."""
    made = [Order(START + at * SECOND, path[0], path[-1], logged_path=tuple(path)) for at, path in orders]
    return simulate(plant, Shift(seed, START, START + HOUR, made, stops), LoggedRouting())


def seconds(moment):
    return (moment - START) / SECOND


class Always:
    def __init__(self, path):
        self.path = path

    def route(self, request, order, run):
        return self.path


@cache
def small_arena():
    run = small_run(24)
    model = train(run.log(), run.end, QUICK).model
    return Lineup(made_up_twin(small_plant(), run), {FABROUTE: model}, PolicySettings())
