"""Importing and calling do-mpc without the warnings that it would print."""

import contextlib
import warnings
from collections.abc import Iterator

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # It warns of optional features that are not used here.
    import do_mpc

__all__ = ["do_mpc", "legacy_numpy"]


@contextlib.contextmanager
def legacy_numpy() -> Iterator[None]:
    """Hide the FutureWarning that CasADi 3.8 gives when do-mpc applies NumPy functions to CasADi values."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        yield
