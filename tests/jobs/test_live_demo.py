from concurrent.futures import ThreadPoolExecutor
from queue import Queue

import pytest

from fabroute.jobs.live_demo import run_live_demo
from tests.server.web.visiting import fetch, snapshot_where

pytestmark = pytest.mark.system


def test_traffic_moves_past_a_stoppage_and_a_closure_and_the_demo_stops_by_itself():
    urls = Queue()
    with ThreadPoolExecutor(1) as pool:
        demo = pool.submit(run_live_demo, urls.put, seconds=75, speed=12)
        url = urls.get(timeout=600)
        first = snapshot_where(url)
        snapshot_where(url, lambda now: any(device["out_chance"] > 0.5 for device in now["devices"]))
        later = snapshot_where(url, lambda now: any(closure["holds"] for closure in now["closures"]))
        demo.result()

    assert later["pulse"]["calls"] > first["pulse"]["calls"] and not later["stale"]
    assert any(call["followed"] for call in later["calls"])
    with pytest.raises(ConnectionError):
        fetch(url, "/")
