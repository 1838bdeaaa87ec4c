import json
import subprocess
import sys

import pytest

HEADER = "time_s,exhaust_mass_flow_kg_s,exhaust_temperature_K\n"


def test_help_imports_no_solver():
    command = [sys.executable, "-X", "importtime", "-m", "nmpc_orc", "compare", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and "Usage" in done.stdout
    assert not imported & {"casadi", "do_mpc", "CoolProp", "matplotlib", "pandas", "scipy", "numpy"}


def test_list_names_the_built_in_definitions(cli):
    printed = cli("list").stdout
    assert all(
        name in printed
        for name in ("power-limit-high-flow", "motorway-braking", "economic", "ethanol", "quick")
    )


def test_compare_is_quiet_prints_a_table_and_leaves_one_result_folder(cli, tmp_path):
    done = cli("compare", "steady", "-c", "economic", "-c", "pi", "--set", "duration_s=20")
    assert done.returncode == 0
    assert all(line.startswith("[") for line in done.stderr.splitlines()), done.stderr
    assert "economic" in done.stdout and "report.html" in done.stdout
    [folder] = (tmp_path / "results").iterdir()
    assert [path.name for path in tmp_path.iterdir()] == ["results"] and (folder / "report.html").exists()


def test_json_is_all_of_stdout_whatever_a_controller_prints_and_names_stay_text(cli, tmp_path):
    (tmp_path / "loud.py").write_text(
        "print('a')\nclass Loud:\n def step(self, o):\n  print('debug')\n  return o.inputs\n"
    )
    (tmp_path / "c.toml").write_text('name = "[bold]../x[/red] :smile:"\ntype = "loud.py:Loud"')
    arguments = ("compare", "steady", "-c", "c.toml", "--no-bound", "--set", "duration_s=4", "--out", "out")
    done = cli(*arguments, "--json")
    assert json.loads(done.stdout) == json.loads((tmp_path / "out" / "results.json").read_text())
    assert "debug" in done.stderr
    assert "[bold]../x[/red] :smile:" in cli(*arguments).stdout
    assert len(list((tmp_path / "out").glob("*.csv"))) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare power-limt", "Did you mean 'power-limit'"),
        ("compare STEADY", "Did you mean 'steady'"),
        ("compare missing.csv", "missing.csv: no such file"),
        ("compare steady --horizon -5", "--horizon should be a positive"),
        ("compare steady --set wall_capacty=3", "unknown key 'wall_capacty'"),
        ("compare steady --set evaporator.wall_capacity_J_K=-1", "greater than 0"),
        ("compare steady --set oops", "KEY=VALUE"),
        ("compare steady -c nothing", "no built-in controller"),
        ("compare steady --preview perfct", "Did you mean 'perfect'"),
        ("compare steady --jobs 0", "--jobs"),
        ("compare steady --seed -1", "--seed"),
        ("compare steady --start 10", "only for logs"),
        ("compare steady --set duration_s=86400", "--no-bound"),
        ("compare cold-start --simulator moving-boundary", "starts cold"),
        ("optimize steady --policy best", "--policy"),
        ("tune steady -c fsh --horizon 10,abc", "numbers separated by commas"),
        ("benchmark --baseline nowhere", "nowhere"),
        ("report nowhere", "results.json"),
        ("inspect steady", "reads no log"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(cli, tmp_path, arguments, message):
    done = cli(*arguments.split())
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr and len(done.stderr.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_a_cold_log_points_to_windows_that_then_run(cli, tmp_path):
    rows = (f"{t},{0.28 if 100 <= t < 220 else 0.03},580\n" for t in range(401))
    (tmp_path / "log.csv").write_text(HEADER + "".join(rows))
    found = json.loads(cli("inspect", "log.csv", "--json", "--out", "plots").stdout)
    [window] = found["windows"]
    assert (found["rows"], found["duration_s"], found["mean_temperature_K"]) == (401, 400, 580)
    assert (
        found["mean_mass_flow_kg_s"] == pytest.approx(0.105)
        and (tmp_path / "plots" / "inspect-log.png").exists()
    )
    assert window["start_s"] == 100 and 220 <= window["end_s"] < 260

    without_stand_by = "--simulator", "moving-boundary"
    refused = cli("compare", "log.csv", *without_stand_by)
    options = f"--start 100 --end {window['end_s']:g}"
    assert refused.returncode == 2 and options in refused.stderr and "finite-volume" in refused.stderr
    done = cli("compare", "log.csv", *options.split(), "-c", "pi", "--no-bound", "--json")
    assert json.loads(done.stdout)["runs"][0]["status"] == "completed"
    warned = cli("compare", "log.csv", "--start", "100", "-c", "pi", "--no-bound", *without_stand_by)
    assert "too little heat" in warned.stderr


def test_without_a_compiler_rti_says_so_and_scores_the_same(cli, tmp_path):
    arguments = (
        "compare",
        "steady",
        "-c",
        "fsh",
        "--solver",
        "rti",
        "--no-bound",
        "--set",
        "duration_s=20",
        "--json",
    )
    plain = cli(*arguments, env={"CC": "no-such-compiler", "NMPC_ORC_CACHE": str(tmp_path / "cache")})
    assert "uncompiled" in plain.stderr and not list((tmp_path / "cache").rglob("*.so"))
    powers = [json.loads(done.stdout)["runs"][0]["net_power_W"] for done in (plain, cli(*arguments))]
    assert powers[0] == pytest.approx(powers[1], rel=2e-5)  # HPIPM then solves the QPs
