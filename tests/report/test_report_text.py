"""Tables and sentences."""

import io

import pytest
import rich.console
import rich.table

from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.report.result_tables import main_tables
from nmpc_orc.report.summary import remarks, verdict
from nmpc_orc.report.tables.details import violations_table


def test_an_infeasible_run_ranks_below_feasible_ones_that_made_less(comparison):
    [table] = main_tables(comparison)
    assert table.rows[0] == ["1", "fsh", "3960.0", "99.00", "feasible", "0", "2"]
    assert [(row[1], row[4]) for row in table.rows[2:]] == [
        ("msh", "feasible"),
        ("greedy", "infeasible"),
        ("flood", "tripped"),
        ("buggy", "error"),
    ]
    assert table.rows[-1][2:4] == ["–", "–"]


@pytest.mark.parametrize("shape", ["comparison", "sweep", "suite", "cold_start"])
def test_tables_fit_80_columns_without_wrapping(shape, request):
    console = rich.console.Console(file=io.StringIO(), width=200)
    for table in main_tables(request.getfixturevalue(shape)):
        shown = rich.table.Table(*(column.name for column in table.columns))
        for row in table.rows:
            assert len(row) == len(table.columns)
            shown.add_row(*row)
        assert console.measure(shown).maximum <= 80


def test_the_verdict_gives_winner_lead_cost_and_bound(comparison):
    winner, lead, failed, cost, bound = verdict(comparison)
    assert winner == "fsh wins with 3960.0 W, 99.00 % of the bound."
    assert "pi by 60.0 W (1.50 % of the bound) and msh by 160.0 W" in lead
    assert "greedy (infeasible), flood (tripped) and buggy (error)" in failed
    assert "2 ms (median)" in cost and "within its sample time of 2 s" in cost
    assert "4000.0 W" in bound


def test_a_tie_has_no_winner(folder):
    results = folder().scenario().run("a", 3900.1).run("b", 3900).run("c", 3000).results()
    assert verdict(results)[0].startswith("a and b tie at 3900.1 W")


def test_nothing_feasible_has_no_winner(folder):
    results = folder().scenario().run("a", 3900, feasible=False).run("b", None).results()
    assert verdict(results)[0] == "No controller is feasible, so there is no winner."


def test_only_errors_give_no_result(folder):
    assert "every run ended in an error" in verdict(folder().scenario().run("a", None).results())[0]


def test_a_step_longer_than_the_sample_time_is_pointed_out(folder):
    results = folder().scenario().run("a", 3900, step_time_s={"median": 1, "p99": 2, "max": 3}).results()
    assert "3000 ms, which overruns its sample time" in verdict(results)[1]


@pytest.mark.parametrize(
    ("bound", "expected"),
    [
        (None, "No bound was computed."),
        (
            Optimum("infeasible", message="Too cold."),
            "There is no bound. The foresight problem is infeasible. Too cold.",
        ),
        (Optimum("failed", message="IPOPT gave up."), "could not be computed. IPOPT gave up."),
    ],
)
def test_without_a_bound_no_share_of_it_is_shown(folder, bound, expected):
    made = folder().scenario(bound_W=None)
    made.study.bounds = {"drive": bound} if bound else {}
    results = made.run("a", 3900).run("b", 3800).results()
    assert verdict(results)[:2] == ["a wins with 3900.0 W.", "It leads b by 100.0 W."]
    assert verdict(results)[-1].endswith(expected)
    assert "% of bound" not in [column.name for column in main_tables(results)[0].columns]


def test_the_optimum_of_a_restricted_policy_is_not_called_a_bound(folder):
    made = folder("optimize").scenario()
    made.study.bounds["drive"].policy = "msh"
    assert verdict(made.results()) == ["The msh optimum is 4000.0 W of net power."]
    assert main_tables(made.results())[0].rows == [["drive", "msh", "optimal", "4000.0", "4000.5"]]


def test_tuning_marks_its_recommendation_and_shows_the_check(sweep):
    candidates, check = main_tables(sweep)
    assert [(row[1], row[2], row[-1]) for row in candidates.rows] == [
        ("3.00", "no", ""),
        ("0.50", "yes", "*"),
        ("0.45", "yes", ""),
    ]
    assert check.rows == [["hills", "3000.0", "95.00", "feasible", "0"]]
    assert "On hills, which it was not tuned on, it is feasible" in " ".join(verdict(sweep))
    assert remarks(sweep) == ["The exhaust of hills is synthetic, not measured."]


def test_the_leaderboard_has_mean_spread_and_worst_case(suite):
    scores, costs = main_tables(suite)
    assert scores.rows[0] == ["1", "economic", "none", "98.50", "0.71", "98.00", "2 of 2", "3940.0"]
    assert costs.rows[0][2] == "motorway-braking, seed 1"
    assert verdict(suite)[0].startswith("With preview none, economic leads with 98.50 % of the bound")
    assert "lead over pi is 3.50 % of the bound." in verdict(suite)[1]


def test_regressions_come_first(suite):
    suite.regressions = ["pi on drive: is no longer feasible."]
    assert verdict(suite)[0] == "1 run did worse than the baseline."
    assert remarks(suite) == [
        "Regression: pi on drive: is no longer feasible.",
        "The exhaust of motorway-braking is synthetic, not measured.",
    ]


def test_a_reference_is_not_presented_as_a_bound(cold_start):
    ranking, power_mode, windows = main_tables(cold_start)
    assert "% of bound" not in [column.name for column in ranking.columns]
    assert power_mode.rows == [["fsh", "55", "1", "2"]]
    assert windows.rows == [["fsh", "40 to 100 s", "3000.0", "4000.0", "75.00"]]
    assert "not a bound" in windows.title and "has no bound" in verdict(cold_start)[-1]


def test_remarks_name_every_kind_of_incident(folder):
    made = folder().scenario().run("a", 3900, solver_failures=1, estimator_failures=2, saturated_commands=3)
    error, troubled = remarks(made.run("b", None).results())
    assert error == "b: At 4 s, the controller raised ValueError."
    assert all(text in troubled for text in ("1 solve failed", "2 estimator updates failed", "3 commands"))


def test_violations_say_whether_they_were_in_the_grace_period(folder):
    """A violation that leaves its run feasible is judged by the part of its peak outside the grace period."""
    made = folder().scenario()
    for name, *amounts in ("a", 500, 0), ("b", 500, 20), ("c", 20, 20), ("d", 500, 200, 31.5), ("e", 0, 0):
        made.run(name, 3900, violations={"power": made.violation(*amounts)})
    rows = violations_table(made.results()).rows
    assert rows[0] == [
        "d",
        "power limit (W)",
        "500.0",
        "200.0",
        "5",
        "1500",
        "infeasible at 31.5 s",
        "not known",
    ]
    assert [row[-2] for row in rows[1:]] == [
        "in the grace period",
        "partly in the grace period",
        "within tolerance",
    ]
