"""do-mpc, without its warnings."""

import contextlib
import warnings
from collections.abc import Iterator

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about optional features that are not used here
    import do_mpc

__all__ = ["do_mpc", "legacy_numpy"]


@contextlib.contextmanager
def legacy_numpy() -> Iterator[None]:
    """do-mpc applies NumPy functions to CasADi values in a way that CasADi 3.8 has begun to warn of."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        yield
