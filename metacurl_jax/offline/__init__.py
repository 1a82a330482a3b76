"""Minimising one known objective under one known noise law. Private; `metacurl_jax` exports `solve`."""
