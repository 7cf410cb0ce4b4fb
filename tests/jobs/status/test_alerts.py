import re
import subprocess
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

from fabroute.server.running import running
from tests.sites import DOCS, quick
from tests.tools import need

RULES = DOCS / "dbas/alerts.yml"
CASES = Path(__file__).with_name("alert_cases.yml")


@pytest.mark.system
def test_each_rule_fires_when_it_should_and_not_otherwise():
    assert set(re.findall(r"alert: (\w+)", RULES.read_text())) == set(
        re.findall(r"Fabroute\w+", CASES.read_text())
    )
    finished = subprocess.run([need("promtool"), "test", "rules", CASES], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout + finished.stderr


@pytest.mark.system
def test_a_server_has_the_series_that_the_rules_read(site, site_cli):
    site_cli("refresh")
    with running(site, quick(listen="127.0.0.1:0", metrics_listen="127.0.0.1:0")) as server:
        assert site_cli("route", "ETCH-1", "LITHO-1", "--server", server.address).code == 0
        with build_opener(ProxyHandler({})).open(f"http://{server.metrics_address}/metrics") as page:
            scraped = page.read().decode()
    served = set(re.findall(r"^fabroute_\w+", scraped, re.MULTILINE))
    assert set(re.findall(r"fabroute_\w+", RULES.read_text())) <= served
    assert 'fabroute_job_age_seconds{name="refresh",outcome="succeeded"}' in scraped
