"""Time MFGLib's online mirror descent on a problem in an .npz file. It runs in the peers' environment, without JAX."""

import statistics
import sys
import time

import numpy as np
import torch
from mfglib.alg import OnlineMirrorDescent
from mfglib.env import Environment


def main(problem_file: str, result_file: str) -> None:
    problem = np.load(problem_file)
    kernel, initial, goals = (
        torch.tensor(problem[name], dtype=torch.float32) for name in ("kernel", "initial", "goals")
    )
    steps, states, actions = problem["shape"].tolist()
    environment = Environment(
        T=steps - 1,
        S=(states,),
        A=(actions,),
        mu0=initial,
        r_max=1.0,
        reward_fn=lambda env, t, mu: goals * (1 - mu.sum(-1, keepdim=True)),
        transition_fn=lambda env, t, mu: kernel,
    )
    method = OnlineMirrorDescent(alpha=float(problem["rate"]))
    state, seconds = method.init_state(environment, torch.full((steps, states, actions), 1 / actions)), []
    for _ in range(int(problem["iterations"])):
        start = time.perf_counter()
        state = method.step_next_state(state, None, None)
        seconds.append(time.perf_counter() - start)
    np.savez(result_file, policy=state.pi.numpy(), seconds=statistics.median(seconds))


if __name__ == "__main__":
    main(*sys.argv[1:])
