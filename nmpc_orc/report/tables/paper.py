"""The tables and sentences of a reproduction, for terminal and page alike."""

from nmpc_orc.report.naming import entrant, outcome
from nmpc_orc.report.tables.table import Number, Table, columns, percent, watts
from nmpc_orc.results.paper import DRIVE, Role, drives_of
from nmpc_orc.results.study import Study
from nmpc_orc.studies.paper.problems import MAP_AFTER_S, MAP_BEFORE_S, MAP_GRID_S
from nmpc_orc.support.terms import term

MAP_NOTE = (
    f"Inputs are held for {MAP_GRID_S:g} s, and each case runs from {MAP_BEFORE_S:g} s before its limit "
    f"to {MAP_AFTER_S:g} s after it. Levels are shares of steady turbine power."
)


def claims_table(study: Study, with_tests: bool = True) -> Table:
    """Each claim with the paper's value and ours, and optionally the test that it must pass."""
    rows = [
        [
            claim.statement,
            claim.role,
            claim.paper_text,
            claim.ours_text,
            *([claim.test] if with_tests else []),
            _yes(claim.holds),
        ]
        for claim in study.claims
    ]
    note = (
        "Fitted claims were in view when the plant was calibrated, and so prove little. Predicted ones were not. "
        "The drive-cycle claims are not blind: the exhaust-side conductance was chosen so that the paper's pump "
        "range suits a real motorway log."
    )
    headers = columns("Claim", "Role", "Paper", "Ours", *(["Test"] if with_tests else []), "Holds")
    return Table("claims", "The paper's claims", headers, rows, note)


def closed_loop_table(study: Study) -> Table:
    """What each controller saves over the MSH optimum on the base case."""
    rows = [
        [
            entrant(run),
            outcome(run),
            watts(run.net_power_W),
            _signed_percent(saving.avoided_loss),
            _signed_percent(saving.share_of_saving),
        ]
        for run, saving in zip(study.runs, study.closed_loop, strict=True)
    ]
    headers = columns(
        "Controller", "Outcome", ">Net power (W)", ">Loss avoided (%)", ">Of the optimum's saving (%)"
    )
    note = (
        "On the base case. Both shares count from the MSH optimum; "
        "a controller that produces less has negative ones."
    )
    return Table("closed-loop", "Controllers without foresight", headers, rows, note)


def optima_table(study: Study) -> Table:
    """The net power of every optimum. Only a case with constant exhaust has a steady power to compare with."""
    rows = []
    for name, case in study.cases.items():
        has_constant_exhaust = not name.startswith(DRIVE)
        rows.append(
            [
                name,
                Number(case.fsh.sample_time_s),
                watts(case.steady_net_power_W if has_constant_exhaust else None),
                watts(case.fsh.bound_W),
                watts(case.msh.net_power_W if case.msh else None),
                percent(case.avoided_loss if has_constant_exhaust else None),
            ]
        )
    headers = columns("Scenario", ">Grid (s)", ">Steady (W)", ">FSH (W)", ">MSH (W)", ">Loss avoided (%)")
    return Table(
        "optima",
        "Mean net power of every optimum",
        headers,
        rows,
        MAP_NOTE.replace("Inputs", "In the map and the hotter case, inputs"),
    )


def paper_verdict(study: Study) -> list[str]:
    """Sentences that say how many claims hold, and which drive cycle was used."""
    claims = study.claims

    def tally(role: Role) -> str:
        of_role = [claim for claim in claims if claim.role == role]
        return f"{sum(claim.holds for claim in of_role)} of {len(of_role)} {role}"

    log = study.settings["request"]["log"]
    synthetic = f"The drive cycle is synthetic; {term(log='FILE')} takes a real one."
    if (drives := len(drives_of(DRIVE, study.cases))) > 1:
        synthetic += f" Its claims give the median and range of {drives} seeds, and its figures the first."
    return [
        f"{tally(Role.PREDICTED)} claims hold, and {tally(Role.FITTED)} ones.",
        f"The drive cycle is {log}." if log else synthetic,
    ]


def paper_remarks(study: Study) -> list[str]:
    """Sentences that say why claims do not hold, and which optima of the map are missing."""
    found = [
        f'Not confirmed: "{claim.statement}". {claim.remark}' for claim in study.claims if not claim.holds
    ]
    for name, case in study.cases.items():
        for policy, optimum in ("FSH", case.fsh), ("MSH", case.msh):
            if optimum and optimum.bound_W is None and case.map_point:
                found.append(f"The {policy} optimum of {name} is {optimum.status}. {optimum.message}")
    return found


def _yes(holds: bool) -> str:
    return "yes" if holds else "no"


def _signed_percent(share: float | None) -> Number:
    return Number(share, "z.1f", 100)
