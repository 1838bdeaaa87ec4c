"""The base class of the control laws' tuning constants."""

import functools

from nmpc_orc.codegen.tracing import BuiltIn


class TuningConstants(BuiltIn):
    """A frozen dataclass of the constants that tune one control law. No controller file can set them.

    The law's module holds the instance in force as `TUNING`, and the law keeps it as an attribute. The numbers are then
    built into a traced step, and are part of its cache key. benchmarks/special_cases.py replaces `TUNING` to measure
    what each special case is worth.
    """

    @functools.cached_property
    def key(self) -> str:  # type: ignore[override]
        return repr(self)
