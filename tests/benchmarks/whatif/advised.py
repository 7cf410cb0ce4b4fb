"""An MCS for `machinery` that follows fabroute's advice, and writes the rows that fabroute reads."""

from itertools import pairwise

from fabroute.jobs.simulation.engine.run import Run
from fabroute.jobs.simulation.fitting.twin import fit_twin
from fabroute.jobs.simulation.policies.learned import LearnedRouting
from fabroute.server.routing.records import Closure, Command, DeclaredEdge, Device, SiteLayout
from fabroute.server.routing.request import Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import MethodSettings, PolicySettings
from fabroute.server.routing.training.model_fit import train
from tests.benchmarks.whatif.sites import EPOCH, micros

_SMALL_MODEL = MethodSettings(max_training_rows=10_000, max_trees=60, learning_rate=0.15, folds=2)


class Advisor:
    """fabroute, trained on the week before. It is not rebuilt after a change."""

    def __init__(self, site, hours, seed):
        self._site, epoch = site, EPOCH - 7 * 86_400
        self._log, until = site.log(hours, seed, epoch=epoch), micros(hours * 3600, epoch)
        self.model = train(self._log, until, _SMALL_MODEL).model
        self._twin = fit_twin(self._log, until, _SMALL_MODEL)

    def mcs(self, site, stops):
        """For one run. The engineer has entered the changed units, the new edges and the planned stops."""
        before = self._site
        layout = SiteLayout(
            self._log.nodes,
            [DeclaredEdge(*edge, *move) for edge, move in site.edges.items() if edge not in before.edges],
            [
                Device(name, servers=machine.units)
                for name, machine in site.machines.items()
                if name not in before.machines or machine.units != before.machines[name].units
            ],
        )
        closures = [
            Closure(micros(start), micros(end), device=name)
            for name, own in stops.items()
            for start, end, planned in own
            if planned
        ]
        feed = LearnedRouting(self._twin, Router(self.model.on(layout), PolicySettings()))
        run = Run(0, 0, [], closures=closures)

        def choose(number, job, rows):
            run.traversals += map(site.traversal, rows[len(run.traversals) :])
            name, at, ends = f"C{number}", micros(job.at), (job.routes[0][0][0], job.routes[0][-1][1])
            priority = 90 if job.urgent else 50
            advice = feed.answer(Request(name, *ends, at, priority=priority), run).selected
            path = advice.path if advice else [ends[0], *(leg[1] for leg in job.routes[0])]
            run.commands.append(Command(name, at, *ends, tuple(path), priority=priority))
            return tuple((*edge, *site.edges[edge]) for edge in pairwise(path))

        return choose
