"""The MDP and the passes over its horizon: arrays in, arrays out. Private; `metacurl_jax` exports what is public."""
