"""Layouts unlike those of `make_site`. No part of the fit was developed on them."""

from itertools import pairwise

import numpy as np

from fabroute.jobs.simulation.made_up.builder import Layout
from tests.benchmarks.whatif.sites import site_on


def _tools(layout, crane, name, sources, targets):
    tools = [f"TOOL-{name}-{number}" for number in range(3)]
    layout.connect(crane, [*tools, *sources], [*tools, *targets], layout.random.uniform(22, 40))
    return tools


def _tower(layout):
    """Five floors of two stockers. Most lifts serve only three floors, so carriers change lifts."""
    tools = []
    for floor in range(5):
        stockers = [f"STK{floor}{side}" for side in "EW"]
        layout.connect(f"BELT{floor}", stockers, stockers, 45)
        for stocker in stockers:
            tools += _tools(layout, f"CRANE{stocker[3:]}", stocker, [stocker], [stocker])
    for lift, (side, floors) in enumerate((("E", "012"), ("E", "234"), ("W", "123"), ("W", "04"))):
        landings = [f"STK{floor}{side}" for floor in floors]
        layout.connect(f"LIFT{lift}", landings, landings, layout.random.uniform(50, 90))
    return tools, ("STK1E", "STK4E")


def _campus(layout):
    """Three halls in a row, joined by bridges. A crane takes each carrier from one port to the next."""
    ports = {f"STK{hall}{bay}": ([], []) for hall in range(3) for bay in range(4)}

    def join(device, stockers, seconds):
        for stocker in stockers:
            inlet, outlet = f"{stocker}-{device}-IN", f"{stocker}-{device}-OUT"
            ports[stocker][0].append(inlet)
            ports[stocker][1].append(outlet)
            others = [f"{other}-{device}-IN" for other in stockers if other != stocker]
            layout.connect(device, [outlet], others, seconds)

    for hall in range(3):
        join(f"LOOP{hall}", [f"STK{hall}{bay}" for bay in range(4)], layout.random.uniform(80, 130))
    for here, there in pairwise(range(3)):
        join(f"LIFT{here}", [f"STK{here}3", f"STK{there}0"], 70)
        join(f"BRIDGE{here}", [f"STK{here}2", f"STK{there}1"], 90)
    tools = [tool for name, own in ports.items() for tool in _tools(layout, f"CRANE{name[3:]}", name, *own)]
    return tools, ("STK00-LOOP0-OUT", "STK23-LOOP2-IN")


SHAPES = {"tower": _tower, "campus": _campus}


def shaped_site(shape, kind, seed):
    random = np.random.default_rng([seed, 100 + list(SHAPES).index(shape)])
    layout = Layout(random)
    tools, shortcut = SHAPES[shape](layout)
    edges = {edge: (device, duration.mean) for edge, (device, duration) in layout.moves.items()}
    return site_on(kind, edges, layout.flows(tools, tools, 250), shortcut, random)
