"""The sentence of a verdict on the fuel that a controller saves."""

from collections.abc import Iterator, Sequence

from nmpc_orc.report.tables.table import percent
from nmpc_orc.results.fuel import coupling_of, fuel_saving
from nmpc_orc.results.records import Run
from nmpc_orc.results.study import Study


def fuel_verdict(study: Study, name: str, runs: Sequence[Run]) -> Iterator[str]:
    """Yield a sentence on the fuel that one controller saves, if the engine's fuel is known in any of its runs."""
    if not (known := [run for run in runs if run.fuel_saved_kg is not None]):
        return
    saving = fuel_saving(study, known)
    couplings = " or ".join(sorted({coupling_of(study, run.scenario) for run in known}))
    where = (
        "" if len(known) == len(runs) else f" in the {len(known)} of its {len(runs)} runs whose fuel is known"
    )
    yield (
        f"{name} saves {percent(saving.share)} % of the fuel{where}, or {saving.litres_per_hour:z.2f} L per hour, "
        f"with {couplings} coupling."
    )
