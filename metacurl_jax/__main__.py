"""`python -m metacurl_jax` is the `metacurl` command."""

from metacurl_jax.cli import main

raise SystemExit(main())
