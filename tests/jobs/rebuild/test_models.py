import gzip
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from fabroute.server.routing.model import FORMAT_VERSION
from fabroute.storage.models import activate_model, model_content, save_model
from tests.sites import active_id, count, model_ids, sql


def store(engine, content=None, activate=True, format_version=FORMAT_VERSION):
    with engine.connect() as connection:
        content = content or model_content(connection, "1")
    return save_model(engine, content, format_version=format_version, until=0, activate=activate)


def test_the_list_shows_figures_and_which_is_active(site, site_cli):
    store(site, activate=False)
    newer, first = site_cli("models", "--json").json
    assert [(version["model_id"], version["active"]) for version in (newer, first)] == [
        ("2", False),
        ("1", True),
    ]
    assert site_cli("models", "list", "--json").json == [newer, first]
    row = next(line for line in site_cli("models").out.splitlines() if "1 active" in line)
    assert f"{first['figures']['held_out_mae']:.1f} s" in row


def test_rollback_passes_over_rejected_and_corrupt_models(site, site_cli):
    store(site)
    store(site, activate=False)
    store(site, b"corrupt")
    store(site)
    assert site_cli("models", "rollback", "--json").json == {"model_id": "2"}
    assert site_cli("models", "rollback").code == 0
    assert site_cli("models", "rollback").code == 1
    assert active_id(site) == "1"
    assert site_cli("models", "activate", "3").code == 0
    assert active_id(site) == "3"


@pytest.mark.parametrize("fault", ["changed bytes", "not a model", "newer format", "marked newer", "missing"])
def test_an_unusable_model_is_never_activated(site, site_cli, fault):
    if fault == "changed bytes":
        store(site, activate=False)
        sql(site, "UPDATE fabroute.model SET content = content || 'x' WHERE model_id = '2'")
    elif fault == "not a model":
        store(site, gzip.compress(b"{}"), activate=False)
    elif fault == "newer format":
        store(site, gzip.compress(json.dumps({"map": {"format_version": 99}}).encode()), activate=False)
    elif fault == "marked newer":
        store(site, activate=False, format_version=99)
    finished = site_cli("models", "activate", "2")
    assert (finished.code, active_id(site)) == (1, "1")
    assert "odel 2" in finished.err.replace("'", "")


def test_pruning_keeps_the_active_model_and_the_one_before(site, site_cli):
    for activate in (True, True, *[False] * 8):
        store(site, activate=activate)
    assert site_cli("models", "prune", "--keep", "2").code == 0
    assert model_ids(site) == ["11", "10", "3", "2"]


def test_a_rebuild_prunes(site, site_cli, monkeypatch):
    monkeypatch.setenv("FABROUTE_KEPT_MODELS", "1")
    store(site)
    site_cli("rebuild")
    assert model_ids(site) == ["3", "2"]


def test_exactly_one_model_is_active_throughout_competing_activations(site):
    store(site)

    def switch(turn):
        activate_model(site, "12"[turn % 2])
        return count(site, "model", "active")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(switch, range(40))) == {1}
