"""Trains and asks the smallest possible model, so that every kernel is called once."""

import gc
import sys
from pathlib import Path

from fabroute.server.routing.kernels.workers import work_with_others
from fabroute.server.routing.records import MINUTE, SECOND, Command, Log, Traversal
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import MethodSettings, PolicySettings
from fabroute.server.routing.training.model_fit import train
from fabroute.server.routing.training.preparation import MIN_COMMANDS, MIN_TRAVERSALS


def rehearse() -> None:
    log, path = Log(), [f"N{number}" for number in range(MIN_TRAVERSALS // MIN_COMMANDS + 2)]
    for number in range(MIN_COMMANDS):
        time = number * 10 * MINUTE
        log.commands.append(Command(str(number), time, path[0], path[-1], path))
        for seq in range(len(path) - 1):
            started = time + (number + seq) % 3 * SECOND
            ended = started + (10 + number % 4) * SECOND
            log.traversals.append(
                Traversal(str(number), seq, path[seq], path[seq + 1], None, time, started, ended)
            )
            time = ended
    model = train(log, MIN_COMMANDS * 10 * MINUTE, MethodSettings(max_trees=1, folds=2)).model
    Router(model, PolicySettings()).warm_up()


if __name__ == "__main__":
    # The compiler makes millions of objects, and the process ends soon.
    gc.disable()
    work_with_others(Path(sys.argv[1]))
    rehearse()
