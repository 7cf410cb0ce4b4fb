"""Made-up plants of several shapes."""

from itertools import pairwise, product

import numpy as np

from fabroute.jobs.simulation.engine.demand import MadeUpDemand
from fabroute.jobs.simulation.engine.plant import Edge, Plant
from fabroute.jobs.simulation.made_up.builder import Layout, over_edges


def small_fab(seed: int = 0) -> Plant:
    """Two floors of two bays. A shuttle and belts join the bays, and three lifts join the floors."""
    layout = Layout(np.random.default_rng(seed))
    tools = {}
    for floor, bays in (("1", ("ETCH", "CLEAN")), ("2", ("LITHO", "TEST"))):
        stockers = []
        for side, bay in zip("AB", bays, strict=True):
            stocker = layout.add_node(
                f"STK-{floor}{side}", f"STK-{floor}{side}", "STOCKER", floor, relay=True
            )
            stockers.append(stocker)
            tools[bay] = [
                layout.add_node(f"{bay}-{n}", f"{bay}-{n}", "TOOL", floor, relay=False) for n in "123"
            ]
            layout.connect(f"CRANE-{floor}{side}", tools[bay], [stocker], 25)
            layout.connect(f"CRANE-{floor}{side}", [stocker], tools[bay], 25)
        middle = layout.add_node(f"STK-{floor}C", f"STK-{floor}C", "STOCKER", floor, relay=True)
        layout.connect(f"SHUTTLE-{floor}", stockers, stockers, 50)
        for side, stocker in zip("AB", stockers, strict=True):
            layout.connect(f"BELT-{floor}{side}", [stocker, middle], [stocker, middle], 30)
    for side in "ABC":
        landings = [f"STK-1{side}", f"STK-2{side}"]
        layout.connect(f"LIFT-{side}", landings, landings, 70)
    flows = {
        (origin, destination): 3.0 if (here, there) == ("ETCH", "LITHO") else 1.0
        for here, there in product(tools, tools)
        if here != there
        for origin, destination in product(tools[here], tools[there])
    }
    return layout.plant(MadeUpDemand(flows, 100), reporting_share=1, incidents_per_day=1, utilisation=0.8)


def multi_floor_fab(buildings: int = 1, seed: int = 0) -> Plant:
    """Stockers, shuttle loops, conveyors and lifts. One building is about the size of the paper's plant."""
    layout = Layout(np.random.default_rng(seed))
    # For each stocker's crane: where it picks carriers up, and where it sets them down.
    ports: dict[str, tuple[list[str], list[str]]] = {}

    def join(device: str, stockers: list[str], seconds: float) -> None:
        inlets, outlets = [], []
        for stocker in stockers:
            place = stocker.partition("STK")[0]
            inlets.append(layout.add_node(f"{stocker}_{device}_IN", stocker, "STOCKER", place, relay=True))
            outlets.append(layout.add_node(f"{stocker}_{device}_OUT", stocker, "STOCKER", place, relay=True))
            ports[stocker][0].append(inlets[-1])
            ports[stocker][1].append(outlets[-1])
        for own, outlet in enumerate(outlets):
            layout.connect(device, [outlet], inlets[:own] + inlets[own + 1 :], seconds)

    flows: dict[Edge, float] = {}
    tools_of = []
    for building in (f"B{number}" for number in range(1, buildings + 1)):
        floors = [f"{building}F{number}" for number in (1, 2, 3)]
        tools: dict[str, list[str]] = {floor: [] for floor in floors}
        for floor in floors:
            stockers = [f"{floor}STK{number:02}" for number in range(16)]
            for stocker in stockers:
                names = [f"{stocker.replace('STK', 'EQP')}{number}" for number in range(8)]
                own = [layout.add_node(name, name, "TOOL", floor, relay=False) for name in names]
                ports[stocker] = (list(own), list(own))
                tools[floor] += own
            for loop, members in enumerate((stockers[:9], stockers[7:], stockers[1::2])):
                join(f"{floor}OHS{loop}", members, 140)
            for number in range(0, 16, 2):
                join(f"{floor}CNV{number // 2}", stockers[number : number + 2], 70)
            flows |= layout.flows(tools[floor], tools[floor], 270)
        for number in (1, 4, 7, 11, 14):
            join(f"{building}LFT{number:02}", [f"{floor}STK{number:02}" for floor in floors], 90)
        tools_of.append([tool for floor in floors for tool in tools[floor]])
        flows |= {pair: 1.5 * share for pair, share in layout.flows(tools_of[-1], tools_of[-1], 400).items()}
    for number, (here, there) in enumerate(pairwise(tools_of), start=1):
        for floor in "123":
            join(f"B{number}BRIDGE{floor}", [f"B{number}F{floor}STK15", f"B{number + 1}F{floor}STK00"], 120)
        flows |= {pair: 0.1 * share for pair, share in layout.flows(here, there, 30).items()}
    for stocker, (sources, targets) in ports.items():
        layout.connect(stocker, sources, targets, 65)
    return layout.plant(MadeUpDemand(flows, 300 * buildings))


def conveyor_grid(side: int = 5, seed: int = 0) -> Plant:
    """A square of two-way conveyors, whose log names no device and has no telemetry."""
    random = np.random.default_rng(seed)
    seconds = {}
    for row, column in product(range(side), range(side - 1)):
        across = f"X{row}-{column}", f"X{row}-{column + 1}"
        down = f"X{column}-{row}", f"X{column + 1}-{row}"
        for here, there in (across, down):
            seconds[here, there] = seconds[there, here] = random.uniform(35, 55)
    return over_edges(seconds, per_hour=90 * side, pairs=8 * side**2, seed=seed)


def hub_and_spoke(bays: int = 8, hubs: int = 3, seed: int = 0) -> Plant:
    """Bays on two levels. All traffic between bays crosses a hub, and each hub has one lift."""
    layout = Layout(np.random.default_rng(seed))
    tools = []
    for hub in range(hubs):
        landings = [
            layout.add_node(f"HUB{hub}-{level}", f"HUB{hub}", "HUB", level, relay=True) for level in "LU"
        ]
        layout.connect(f"LIFT{hub}", landings, landings, 45 + 10 * hub)
    for bay in range(bays):
        level = "LU"[bay % 2]
        gate = layout.add_node(f"BAY{bay}", f"BAY{bay}", "STOCKER", level, relay=True)
        own = [
            layout.add_node(f"BAY{bay}-T{n}", f"BAY{bay}-T{n}", "TOOL", level, relay=False) for n in range(4)
        ]
        tools += own
        layout.connect(f"ROBOT{bay}", own, [gate], 20)
        layout.connect(f"ROBOT{bay}", [gate], own, 20)
        for hub in range(hubs):
            ends = [gate, f"HUB{hub}-{level}"]
            layout.connect(f"CARTS{hub}-{level}", ends, ends, layout.random.uniform(40, 70))
    return layout.plant(MadeUpDemand(layout.flows(tools, tools, 300), 200), reporting_share=0.5)
