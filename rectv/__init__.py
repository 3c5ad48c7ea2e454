"""4D tomographic reconstruction of samples that move while they are scanned."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rectv_core.common.errors import RectvError

if TYPE_CHECKING:
    from rectv.client.client import Client
    from rectv.client.connection import ServiceError
    from rectv.library import Result, reconstruct, reconstruct_file

__all__ = ["Client", "RectvError", "Result", "ServiceError", "reconstruct", "reconstruct_file"]


def __getattr__(name: str) -> Any:
    # On first use, so that the command line and the client start without loading the solver.
    if name in ("Client", "ServiceError"):
        return getattr(import_module("rectv.client.client"), name)
    if name in __all__:
        return getattr(import_module("rectv.library"), name)
    raise AttributeError(f"module 'rectv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
