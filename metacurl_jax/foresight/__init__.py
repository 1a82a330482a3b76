"""What comes next in a sequence, from its past. Nothing here knows of an MDP.

| module | predicts |
|---|---|
| `calendar` | the next regime, from the order and the lengths of past stays, from cycles and from labels |
| `periods` | the length of a cycle in a noisy series of vectors |
| `seasons` | the next vector, as the mean of those at the same phase or with the same label |
| `series` | the next vector, by a learned blend of its seasons and its recent means |
| `trends` | the next frequencies, if they drift |

In every state here, zeros mean that nothing is known yet. Files of an older format rely on that.
"""
