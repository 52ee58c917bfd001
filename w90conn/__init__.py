"""The Chern–Simons axion angle of a crystal, from the files that Wannier90 leaves.

    import w90conn
    result = w90conn.compute_theta("seedname")
    print(result.theta, result.theta_error)

The names in ``__all__`` and the readers in :mod:`w90conn.formats` are the public API.
They load on first use, which keeps ``w90conn --help`` quick.
"""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from w90conn.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        # "from w90conn import options" asks here before it looks for the submodule.
        if name == "__all__" or (
            name[:1].isalpha() and name.isidentifier() and not find_spec(f"w90conn.{name}")
        ):
            api = import_module("w90conn.api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module 'w90conn' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return ["__version__", *__getattr__("__all__")]
