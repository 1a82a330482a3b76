"""Playing many episodes, and keeping the result. Private; `metacurl_jax` exports what is public."""
