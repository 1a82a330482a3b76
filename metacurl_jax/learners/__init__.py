"""Online learners. Private; `metacurl_jax` exports what is public."""
