"""Online concave-utility reinforcement learning in a changing world."""

# The names are listed in `public.py`, and imported when the first is used. So a short command that needs only a few
# modules, such as `metacurl charge`, does not wait for the rest.

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from metacurl_jax.public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name == "__all__" or not name.startswith("_"):
            if name in {module.name for module in pkgutil.iter_modules(globals()["__path__"])}:
                return importlib.import_module(f"{__name__}.{name}")
            public = importlib.import_module(f"{__name__}.public")
            globals().update({own: getattr(public, own) for own in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
