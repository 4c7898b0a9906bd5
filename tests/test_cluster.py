"""Sweeps and stations on a real Dask cluster, on the loopback address."""

import os
import signal
import socket
import time
from dataclasses import replace

import numpy as np
import pytest

from evshare import EvshareError, Sharing, cluster, compare, make_policy
from evshare.envs import EVShareEnv
from evshare.errors import EvshareWarning
from evshare.evaluate import rollout
from evshare.evaluate.scoring.audit import audit
from tests.evaluate.test_sweep import HERE, POLICIES, assert_same_results
from tests.grid.odd_grids import odd_grid
from tests.helpers import short_days

pytestmark = pytest.mark.slow

pytest.importorskip("distributed", reason="needs the cluster extra")


@pytest.fixture(scope="module")
def running():
    with cluster.connect("local", local_workers=3) as client:
        yield client


@pytest.fixture
def client(running):
    try:
        running.wait_for_workers(3, timeout=20)
    except TimeoutError:  # Dask replaces a killed worker, but not always
        running.cluster.scale(len(running.cluster.workers) + 1)
        running.wait_for_workers(3, timeout=60)
    return running


class Meddling:
    """A policy that does something to a station's process before certain slots."""

    def __init__(self, policy, client, station, signals):
        self.policy, self.client, self.station, self.signals, self.slot = policy, client, station, signals, 0

    def predict(self, observation, **_):
        if self.slot == 1:
            worker = self.policy.market.stations.workers[self.station]
            self.pid = self.client.run(os.getpid, workers=[worker])[worker]
        if self.slot in self.signals:
            os.kill(self.pid, self.signals[self.slot])
        self.slot += 1
        return self.policy.predict(observation)


def test_a_sweep_equals_the_serial_one_although_a_worker_is_killed_midway(client, tmp_path):
    policies = [*POLICIES, f"{HERE}:troubled:how=die:unless={tmp_path / 'killed'}"]
    spread = compare(short_days(), policies, [1, 2, 3], scheduler=client.scheduler.address)
    assert (tmp_path / "killed").exists() and not spread.failures
    assert_same_results(spread, compare(short_days(), policies, [1, 2, 3]))


def test_actors_of_a_community_give_the_in_process_dispatch(client):
    env = EVShareEnv(replace(short_days(episode_days=0.5), links=(), sharing=Sharing("grid", fee=0.005)))
    apart = make_policy("lyapunov-admm", env, scheduler=client.scheduler.address, timeout_s=60)
    played = rollout(env, apart, 1)
    assert len(set(apart.market.stations.workers)) == 3
    apart.close()
    np.testing.assert_equal(played, rollout(env, make_policy("lyapunov-admm", env), 1))


def test_actors_give_the_in_process_dispatch_and_exchange_only_offers(client, monkeypatch):
    from distributed import Actor

    calls, lookup = [], Actor.__getattr__

    def spy(actor, name):
        method = lookup(actor, name)
        return lambda *args: calls.append((actor.key, name, args)) or method(*args)

    monkeypatch.setattr(Actor, "__getattr__", spy)
    env = EVShareEnv(short_days("volatile", episode_days=0.5))  # episode 1 retunes V as it goes
    here = make_policy("lyapunov-admm", env, record_messages=True)
    apart = make_policy(
        "lyapunov-admm", env, record_messages=True, scheduler=client.scheduler.address, timeout_s=60
    )
    np.testing.assert_equal(rollout(env, apart, 1), rollout(env, here, 1))
    assert len(set(apart.market.stations.workers)) == 3
    apart.close()

    messages = apart.market.messages
    assert messages == here.market.messages and len(messages) > 72 * 6
    assert messages[0]._fields == ("slot", "sender", "receiver", "offer_kwh")
    stations = list(dict.fromkeys(key for key, _, _ in calls))
    offers = {(message.receiver, message.offer_kwh) for message in messages}
    for key, name, args in calls:
        i = stations.index(key)
        if name == "hear":
            assert all((i, kwh) in offers for kwh in args[0])
        elif name == "accept":
            assert args[0].shape == (2,)
        else:
            assert args[0] is None or np.array_equal(args[0].params, env.system.params[i : i + 1])
            assert name == "configure" or args[1].stations.shape == (1, 6)


def play_with(client, scenario, signals, timeout_s):
    env = EVShareEnv(scenario)
    policy = make_policy("lyapunov-admm", env, scheduler=client.scheduler.address, timeout_s=timeout_s)
    played = rollout(env, Meddling(policy, client, 0, signals), 1)
    policy.close()
    checked = audit(env.system, scenario.episode_window(1), played)
    assert checked[:4] == (0, 0, 0, 0)
    return played, checked


def test_with_a_stations_worker_killed_the_week_ends_with_every_constraint_kept(client):
    with pytest.warns(EvshareWarning, match="station 1 of 3 died in slot 10. of episode 1"):
        played, checked = play_with(client, short_days(episode_days=7), {100: signal.SIGKILL}, timeout_s=5)
    assert played.flow_kw[:100, :2].any() and played.battery_kw[:100, 0].any()
    assert not played.flow_kw[100:, :2].any() and not played.battery_kw[100:, 0].any()
    assert played.flow_kw[100:, 2].any() and checked.keeps_shed_limit


def test_a_station_that_is_late_sits_out_and_comes_back(client):
    with pytest.warns(EvshareWarning, match="station 1 of 3 missed timeout_s = 2, first in slot 40"):
        played, _ = play_with(client, short_days(), {40: signal.SIGSTOP, 60: signal.SIGCONT}, timeout_s=2)
    assert not played.flow_kw[40:60, :2].any() and not played.battery_kw[40:60, 0].any()
    assert played.flow_kw[60:, :2].any()


def test_a_sweep_that_loses_every_worker_says_so_and_ends(monkeypatch):
    from distributed import Client

    for name, seconds in (("WORKERS_S", 1.5), ("RESTART_S", 0.2), ("COUNT_WORKERS_S", 0.1)):
        monkeypatch.setattr(cluster, name, seconds)
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    loopback = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": None,
        "scheduler_kwargs": scheduler,
    }
    with Client(n_workers=1, processes=False, set_as_default=False, **loopback) as client:
        assert list(cluster.results(client, {client.submit(abs, -5): 0})) == [(0, 5)]
        client.cluster.scale(0)
        while client.nthreads():
            time.sleep(0.05)
        with pytest.warns(EvshareWarning, match="no workers left"):
            ended = dict(cluster.results(client, {client.submit(abs, -k): k for k in (1, 2)}))
    assert set(ended) == {1, 2} and all("no workers" in str(error) for error in ended.values())


def test_a_scheduler_that_does_not_answer_is_explained(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 1)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(EvshareError, match="No Dask scheduler answers"):
            compare(short_days(), "idle", scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")


@pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
@pytest.mark.parametrize("over_grid", [False, True])
def test_stations_on_a_shared_grid_do_on_a_cluster_what_they_do_in_one_process(client, over_grid):
    scenario = odd_grid(2, 6, stations=3)
    scenario = replace(scenario, links=(), sharing=Sharing("grid", 0.01)) if over_grid else scenario
    played = []
    for options in ({}, {"scheduler": client.scheduler.address, "timeout_s": 60}):
        env = EVShareEnv(scenario, split="all")
        policy = make_policy("lyapunov-admm", env, **options)
        played.append(rollout(env, policy, 0))
        policy.close()
    assert (over_grid or scenario.links) and max(policy.iterations) > 1
    assert played[1].grid_kw == pytest.approx(played[0].grid_kw, abs=1e-4)
