"""The gradient through `solve`, beside that through 500 unrolled mirror steps on the same problem."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import metacurl_jax as mc
from bench.shapes import four_rooms
from bench.timing import agreement, duration, program_bytes, race

TEMPERATURE, ITERATIONS, RATE = 0.3, 500, 0.05


def main() -> None:
    shape, rng = four_rooms(), np.random.default_rng(0)
    mdp, noise, probe = shape.mdp, shape.noise, jnp.asarray(rng.normal(size=shape.mdp.shape))

    def objective(cost: Any) -> Any:
        return shape.objective + mc.objectives.linear(cost)

    def implicit(cost: Any, **options: Any) -> Any:
        return jnp.sum(probe * mc.solve(mdp, noise, objective(cost), temperature=TEMPERATURE, **options).occupancy)

    def unrolled(cost: Any) -> Any:
        def step(policy: Any, _: None) -> tuple[Any, None]:
            slope = jax.grad(objective(cost))(mc.occupancy(mdp, noise, policy)) + TEMPERATURE * jnp.log(policy)
            return mc.mirror_step(mdp, noise, policy, slope, RATE), None

        policy, _ = jax.lax.scan(step, mdp.uniform_policy(), length=ITERATIONS)
        return jnp.sum(probe * mc.occupancy(mdp, noise, policy))

    fixed = functools.partial(implicit, tol=0.0, max_iter=ITERATIONS)
    functions = {
        "`solve`, default tolerance": implicit,
        "its gradient, default tolerance": jax.grad(implicit),
        f"`solve`, {ITERATIONS} iterations": fixed,
        f"its gradient, {ITERATIONS} iterations": jax.grad(fixed),
        f"{ITERATIONS} mirror steps": unrolled,
        "their gradient, unrolled": jax.grad(unrolled),
    }
    cost = jnp.asarray(0.1 * rng.random(mdp.shape[1:]))
    programs = [jax.jit(function).lower(cost).compile() for function in functions.values()]
    results, seconds, _ = race([functools.partial(program, cost) for program in programs], list(functions), rounds=3)
    sizes, largest = list(map(program_bytes, programs)), float(jnp.abs(results[5]).max())
    print("| work | time | memory |\n|---|---|---|")
    for name, time, size in zip(functions, seconds, sizes, strict=True):
        print(f"| {name} | {duration(time)} | {size / 1e6:.1f} MB |")
    print(f"\nMemory: {sizes[5] / sizes[3]:.0f}× less than unrolling (target ≥ 10×).")
    print(f"Time: {seconds[1] / seconds[0]:.1f}× that of the solve at the default tolerance (target ≤ 5×).")
    difference = agreement("gradients", results[1] / largest, results[5] / largest, 2e-2)
    print(f"The two gradients differ by {difference:.0e} of the largest entry.")


if __name__ == "__main__":
    main()
