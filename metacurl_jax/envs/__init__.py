"""Ready-made problems, one a module. Import the one you need: `from metacurl_jax.envs import grid`."""
