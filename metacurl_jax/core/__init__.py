"""The MDP, the checks of what goes with it, and small tools. Private; `metacurl_jax` exports what is public."""
