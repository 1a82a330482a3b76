"""Many runs at once: chunks, devices and processes. As a program, this module is one process of a cluster."""

import os
import socket
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    address = f"127.0.0.1:{sys.argv[1]}"
    options = {"cluster_detection_method": "deactivate", "coordinator_bind_address": address}
    jax.distributed.initialize(address, 2, int(sys.argv[2]), initialization_timeout=120, **options)

import metacurl_jax as mc
from metacurl_jax.runs import world
from tests import ROOT
from tests.learning import KEY, at, episodes_of
from tests.problems import cell, random_mdp

MDP = random_mdp("shared")
LEARNER, KEYS = mc.metacurl(MDP, 6), jax.random.split(KEY, 5)
OBJECTIVES, OBSERVED, NOISE = jax.tree.map(
    lambda *runs: np.stack(runs), *(episodes_of(MDP, 6, seed) for seed in range(5))
)


def many(**options):
    return mc.run_many(LEARNER, KEYS, OBJECTIVES, OBSERVED, NOISE[0], per_run=("objectives", "observed"), **options)


@pytest.fixture(scope="module")
def looped():
    return np.array([mc.run(LEARNER, KEYS[s], at(OBJECTIVES, s), OBSERVED[s], NOISE[0]).loss for s in range(5)])


@pytest.mark.slow
def test_chunks_equal_a_loop(looped, capsys):
    result = many(memory_budget=80_000, progress=True)
    np.testing.assert_allclose(result.loss, looped, rtol=1e-5)
    assert result.state.episode.tolist() == [6] * 5
    assert "0/1 " not in (shown := capsys.readouterr().err)
    assert "chunk" in shown


@pytest.mark.slow
def test_the_episode_is_traced_once(monkeypatch):
    spy = mock.Mock(wraps=world.can_learn)  # The loop calls it once for each episode that it traces.
    monkeypatch.setattr(world, "can_learn", spy)
    assert many(record=lambda state: state.episode).records.tolist() == [list(range(6))] * 5
    assert spy.call_count == 1


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto], ids=str)
def test_it_runs_under_the_callers_mesh(kind):
    mesh, prices = jax.make_mesh((1,), ("mine",), (kind,)), np.array([[1.0, 2.0 + kind.value]])
    with jax.set_mesh(mesh):
        learner, cost = (
            mc.greedy_md_curl(cell(2), 0.01 * kind.value),
            mc.scenarios.constant(mc.objectives.linear(prices), 1),
        )
        result = mc.run_many(learner, jax.random.split(KEY, 3), cost, jnp.zeros((3, 1, 1), int), jnp.ones((1, 1)))
        assert jax.sharding.get_mesh() == mesh
    np.testing.assert_allclose(result.loss, np.full((3, 1), prices.mean()))


def test_bad_requests():
    with pytest.raises(ValueError, match=r"one run needs about .* Raise memory_budget"):
        many(memory_budget=100)
    with pytest.raises(ValueError, match="leading axis of 5 runs"):
        mc.run_many(LEARNER, KEYS, at(OBJECTIVES, 0), OBSERVED[0])
    with pytest.raises(ValueError, match=r"observed: entry .* is 3"):
        mc.run_many(LEARNER, KEYS, at(OBJECTIVES, 0), OBSERVED + (np.arange(5) == 4)[:, None, None])


@pytest.mark.slow
def test_two_processes_of_two_devices_give_the_single_process_result(looped, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    commands = [
        [sys.executable, "-m", "tests.runs.test_many", str(port), str(rank), tmp_path / f"{rank}.npy"]
        for rank in (0, 1)
    ]
    processes = [subprocess.Popen(command, cwd=ROOT, env=direct) for command in commands]
    try:
        assert [process.wait(timeout=240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for rank in (0, 1):
        np.testing.assert_allclose(np.load(tmp_path / f"{rank}.npy"), looped, rtol=1e-5)


if __name__ == "__main__":
    assert jax.device_count() == 4
    np.save(sys.argv[3], many().loss)
