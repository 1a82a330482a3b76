"""What can be done with one policy: its occupancy, a mirror step, an episode. Private; `metacurl_jax` exports these."""
