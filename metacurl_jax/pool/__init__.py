"""Fast forward and backward passes over the horizon. Nothing outside this package knows how a policy lies in memory.

| name | is |
|---|---|
| `Pool` | K policies: `evaluate`, `step` (which also resets), `mix`, `replace` |
| `Table`, `entrywise`, `sum_of`, `single` | one policy, occupancy or cost; arithmetic on them; the passes over one |
| `Kernel`, `kernel_of`, `kernel_of_each`, `kernel_of_kinds`, `Junctions` | a law of the noise, ready for the passes |
| `first_values` | backward passes over one policy that also give the value of each first state |
| `terms` | what objectives are written with, so that they read a pool where it lies |
| `added`, `summed` | the sum over a short leading axis, in one pass; that over a long axis, in few kernels |
| `small`, `apart` | arithmetic on small arrays, in few kernels; a call whose kernels are the same wherever it is made |
| `batchable`, `Batch` | the rule for `vmap` |

Nothing here validates its input.
"""

from metacurl_jax.pool import first_values, single, small, terms
from metacurl_jax.pool.fence import apart
from metacurl_jax.pool.junctions import ByJunction, Junctions
from metacurl_jax.pool.kernel import Kernel, kernel_of, kernel_of_each, kernel_of_kinds
from metacurl_jax.pool.moves import summed
from metacurl_jax.pool.moves import total as added
from metacurl_jax.pool.policies import GradientUnder, Mixture, Pool, mix_pools
from metacurl_jax.pool.scores import Scores, evaluate_blends
from metacurl_jax.pool.table import Table, entrywise, sum_of
from metacurl_jax.pool.vmap_rule import Batch, batchable

__all__ = [
    "Batch",
    "ByJunction",
    "GradientUnder",
    "Junctions",
    "Kernel",
    "Mixture",
    "Pool",
    "Scores",
    "Table",
    "added",
    "apart",
    "batchable",
    "entrywise",
    "evaluate_blends",
    "first_values",
    "kernel_of",
    "kernel_of_each",
    "kernel_of_kinds",
    "mix_pools",
    "single",
    "small",
    "sum_of",
    "summed",
    "terms",
]
