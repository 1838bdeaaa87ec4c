import dataclasses
import json
import shutil

import pytest

import nmpc_orc
from nmpc_orc.cli.printing import print_results
from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.report.page import write_report
from nmpc_orc.results.study import Study
from nmpc_orc.studies.paper import problems as cases
from nmpc_orc.support.errors import InputError

SHORT = {"duration_s": 60, "power_limits.1.start_s": 24, "power_limits.1.end_s": 44}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """The whole command, on cases too short for the claims to hold."""
    folder, case = tmp_path_factory.mktemp("reproduction"), cases._case
    log = folder / "drive & co.csv"
    log.write_text("time_s,exhaust_mass_flow_kg_s,exhaust_temperature_K\n" + "".join(
        f"{second},{0.25 + 0.001 * second},600\n" for second in range(31)
    ))  # fmt: skip

    def shortened(name, scenario, **options):
        return case(name, scenario, **({"overrides": SHORT} if name == scenario else options))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cases, "_case", shortened)
        for name, value in {
            "DURATIONS_S": (20.0, 32.0),
            "OTHER_LEVELS": (),
            "BEFORE_S": 24.0,
            "AFTER_S": 16.0,
        }.items():
            patch.setattr(cases, f"MAP_{name}", value)
        return nmpc_orc.reproduce(log=log, solver="rti", jobs=1, out=folder / "out")


def test_the_result_file_has_the_claims_and_is_a_study_too(small):
    document = json.loads((small.folder / "results.json").read_text())
    assert document == small.document() == nmpc_orc.load(small.folder).document()
    assert small.complete and Study.load(small.folder).command == "reproduce"
    assert all({"id", "paper", "ours", "role", "holds"} <= claim.keys() for claim in document["claims"])
    assert {entry["controller"] for entry in document["closed_loop"]} == {
        "msh",
        "fsh",
        "economic",
        "pi",
        "msh-tracking",
        "fsh-tracking",
    }
    assert [entry["duration_s"] for entry in document["map"]] == [32, 20]


def test_the_drive_cycle_is_the_given_log(small):
    for name in ("drive", "drive-fixed-efficiencies", "drive-cyclopentane"):
        assert small.trajectory(small.cases[name].fsh)["exhaust_mass_flow_kg_s"][[0, -1]] == pytest.approx(
            [0.25, 0.28]
        )


def test_without_a_log_each_seed_is_another_drive_shared_by_the_three_plants():
    drives = [
        entry.case.scenario for entry in cases.paper_problems(None, None) if entry.name.startswith("drive")
    ]
    flows = [drive.mass_flow_kg_s.tobytes() for drive in drives]
    assert (
        len({drive.name for drive in drives}) == 15 and [flows.count(flow) for flow in set(flows)] == [3] * 5
    )


def test_the_avoided_loss_follows_from_the_trajectories(small):
    base = small.cases["power-limit"]
    fsh, msh = (small.trajectory(optimum) for optimum in (base.fsh, base.msh))
    steady_J = 60 * (fsh["turbine_power_W"][0] - fsh["pump_power_W"][0])
    expected = 1 - (steady_J - fsh["net_energy_J"][-1]) / (steady_J - msh["net_energy_J"][-1])
    assert next(claim.ours for claim in small.claims if claim.id == "avoided_loss") == pytest.approx(
        expected, abs=0.02
    )


def test_the_report_is_self_contained_and_exports_each_figure(small):
    page = (small.folder / "report.html").read_text()
    assert "<script src" not in page and "default-src 'none'" in page
    assert "drive &amp; co.csv" in page
    for key in ("drive-exhaust", "drive", "peaks", "power-limit", "power-limit-losses", "high-flow", "map"):
        assert (small.folder / "export" / f"{key}.png").read_bytes().startswith(b"\x89PNG")
        assert (small.folder / "export" / f"{key}.pdf").read_bytes().startswith(b"%PDF")
    assert len((small.folder / "export" / "claims.csv").read_text().splitlines()) == len(small.claims) + 1


def test_the_report_is_rebuilt_from_result_files_even_if_every_optimum_failed(small, tmp_path, monkeypatch):
    monkeypatch.setattr("nmpc_orc.report.page._export", lambda *_: None)
    copy = shutil.copytree(small.folder, tmp_path / "copy", ignore=shutil.ignore_patterns("report.html"))
    assert nmpc_orc.write_report(copy).read_text() == (small.folder / "report.html").read_text()
    broken = nmpc_orc.load(copy)
    failed = Optimum("failed", message="It diverged.")
    broken.cases = {
        name: dataclasses.replace(case, fsh=failed, msh=failed) for name, case in broken.cases.items()
    }
    assert not broken.complete
    assert "It diverged." in write_report(broken).read_text()


def test_the_terminal_gives_the_reason_for_each_claim_that_does_not_hold(small, capsys):
    print_results(small)
    printed, reasons = capsys.readouterr().out, [claim.remark for claim in small.claims if not claim.holds]
    assert reasons and all(reason in printed for reason in reasons)


def test_a_folder_without_claims_is_refused(small, tmp_path):
    document = small.document()
    del document["claims"]
    (tmp_path / "results.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="holds no claims"):
        nmpc_orc.load(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log": "missing.csv"}, "missing.csv"),
        ({"log_options": {"start_s": 5}}, "only for logs"),
        ({"solver": "x"}, "solver: unknown value"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        nmpc_orc.reproduce(out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.study
def test_the_calibration_holds_and_predicts_the_high_flow_case():
    claims = {claim.id: claim for claim in nmpc_orc.reproduce().claims}
    assert all(claim.holds for claim in claims.values() if claim.role == "fitted")
    assert claims["avoided_loss_high_flow"].holds
    # The margin for a lift-off costs a tenth of the saving, so the claim of 80 % is reported as not holding.
    assert claims["closed_loop_saving"].ours > 0.7
