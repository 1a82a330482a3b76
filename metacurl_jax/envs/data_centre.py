"""Data centres that switch racks of servers on and off, through one day in half-hour steps.

A site holds a queue of batch jobs. In a step its running racks serve jobs, it switches one rack on or off or holds,
and new jobs arrive: that is the noise. The model assumes that jobs are alike, that a rack takes a step to boot and
draws full power from then until it is off, that prices do not react to the load, and that a full queue turns jobs away.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax import objectives, scenarios
from metacurl_jax.core import checks
from metacurl_jax.core.mdp import MDP
from metacurl_jax.envs._laws import poisson

__all__ = ["HOLD", "HOURS", "OFF", "ON", "Site", "scenario"]

OFF, HOLD, ON = 0, 1, 2
_STEPS, _STEP_HOURS = 48, 0.5
HOURS = np.arange(_STEPS) * _STEP_HOURS
"""The time of day at which each step begins."""


@dataclass(frozen=True)
class Site:
    """One data centre. State `running · (capacity + 1) + queue`; outcome e is the arrival of e jobs.

    Attributes:
      racks: how many there are.
      rack_power: kW of a rack that runs or boots.
      throughput: jobs that a rack serves in a step.
      capacity: the longest queue.
      most_arrivals: jobs in one step.
      waiting_cost: EUR for each hour that a job is left in the queue.
      late_queue: a site that leaves this many jobs unserved in a step is late.
      late_share: the share of the sites that the service agreement allows to be late.
      penalty: EUR per hour and site, times the square of the share that is late beyond that.
      leftover_cost: EUR for each job left unserved at midnight, so that putting work off is not free.
    """

    racks: int = 4
    rack_power: float = 20.0
    throughput: int = 1
    capacity: int = 15
    most_arrivals: int = 7
    waiting_cost: float = 0.1
    late_queue: int = 8
    late_share: float = 0.05
    penalty: float = 200.0
    leftover_cost: float = 1.5

    def __post_init__(self) -> None:
        for name in ("racks", "throughput", "capacity", "most_arrivals", "late_queue"):
            checks.check_count(name, getattr(self, name))
        for name in ("rack_power", "waiting_cost", "late_share", "penalty", "leftover_cost"):
            checks.check_scalar(name, getattr(self, name))
        if self.late_queue > self.capacity or self.late_share > 1:
            raise ValueError(
                f"late_queue, late_share: got {self.late_queue} and {self.late_share}, expected at most the capacity "
                f"({self.capacity}) and 1."
            )

    @property
    def queue(self) -> np.ndarray:
        """`[X]`, the jobs waiting at the start of a step."""
        return np.tile(np.arange(self.capacity + 1), self.racks + 1)

    @property
    def running(self) -> np.ndarray:
        """`[X]`, the racks that serve in a step."""
        return np.repeat(np.arange(self.racks + 1), self.capacity + 1)

    @property
    def backlog(self) -> np.ndarray:
        """`[X]`, the jobs that a step leaves unserved."""
        return np.maximum(self.queue - self.throughput * self.running, 0)

    @property
    def load_features(self) -> np.ndarray:
        """`[X,A]`, the power drawn in kW."""
        return self.rack_power * (self.running[:, None] + (np.arange(3) == ON))

    def mdp(self) -> MDP:
        """The day's MDP. It starts with an empty queue and half of the racks running."""
        switched = self.running[:, None] + np.arange(3) - HOLD
        queue = np.minimum(self.backlog[:, None, None] + np.arange(self.most_arrivals + 1), self.capacity)
        table = np.clip(switched, 0, self.racks)[..., None] * (self.capacity + 1) + queue
        start = (self.queue == 0) & (self.running == self.racks // 2)
        return MDP(table, start.astype(float), _STEPS, (switched >= 0) & (switched <= self.racks))

    def noise(self, rates: Any) -> np.ndarray:
        """The law `[N,E]` of Poisson arrivals at `rates` `[N]` jobs an hour. Its tail counts as `most_arrivals`."""
        rates = np.asarray(checks.as_array("rates", rates), float)
        checks.check_shape("rates", rates, {"[N]": (_STEPS,)})
        checks.check_nonnegative("rates", rates)
        return poisson(rates * _STEP_HOURS, self.most_arrivals)

    def uncontrolled(self) -> np.ndarray:
        """The policy `[N,X,A]` that switches every rack on and leaves it on."""
        return np.tile(np.eye(3)[np.where(self.running < self.racks, ON, HOLD)], (_STEPS, 1, 1))

    def load(self, mu: Any) -> np.ndarray:
        """The mean power `[..., N]` of a site, in kW, under an occupancy `[..., N,X,A]`."""
        return (np.asarray(mu) * self.load_features).sum((-2, -1))

    def objective(self, prices: Any) -> objectives.Objective:
        """A site's cost of a day in EUR, at `prices` `[N]` per MWh: energy, waiting, leftovers and the penalty."""
        prices = np.asarray(checks.as_array("prices", prices), float)
        checks.check_shape("prices", prices, {"[N]": (_STEPS,)})
        checks.check_finite("prices", prices)
        per_job = np.full(_STEPS, self.waiting_cost * _STEP_HOURS)
        per_job[-1] += self.leftover_cost
        late = (self.backlog >= self.late_queue).astype(float)
        tables = self.load_features, prices * _STEP_HOURS / 1000, self.backlog.astype(float), per_job, late
        return objectives.custom(_cost, *tables, float(self.late_share), float(self.penalty * _STEP_HOURS))


def _cost(
    power: Array, per_kw: Array, backlog: Array, per_job: Array, late: Array, share: Array, penalty: Array, mu: Array
) -> Array:
    law = mu.sum(2)
    excess = jnp.maximum((law * late[None]).sum(1) - share, 0)
    return jnp.sum(
        per_kw * (mu * power[None]).sum((1, 2)) + per_job * (law * backlog[None]).sum(1) + penalty * excess**2
    )


def scenario(episodes: int = 120, seed: int = 0, site: Site | None = None) -> scenarios.Scenario:
    """Simulated days. Demand peaks in the afternoon, but in the middle third it is higher and peaks in the evening.

    Each day's prices are drawn, by `seed`, from four kinds of day: ordinary (half of them), sunny, windy and scarce.
    """
    site = Site() if site is None else site
    laws = [site.noise(mean + 2 * np.cos((HOURS - peak) * np.pi / 12)) for mean, peak in ((3.5, 14), (4.5, 20))]
    morning, noon, evening = np.exp(-(((HOURS - np.array([[8], [13], [19]])) / 2.5) ** 2))
    ordinary = 60 + 60 * morning + 100 * evening
    days = [ordinary, ordinary - 70 * noon, 0.4 * ordinary, ordinary + 150 * morning + 350 * evening]
    costs = scenarios.sampled([site.objective(prices) for prices in days], episodes, [0.5, 0.2, 0.2, 0.1], seed)
    return scenarios.Scenario(site.mdp(), scenarios.abrupt(laws, episodes, 2), costs)
