import os
import subprocess
import sys
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

ROOT = Path(__file__).parents[1]
# Entries are named by content, so the cache may outlive a test run; it is just kept out of the user's own.
os.environ.setdefault("NMPC_ORC_CACHE", str(ROOT / ".pytest_cache" / "nmpc-orc"))

SHORT_LIMIT = """
extends = "steady"
duration_s = 80

[[power_limits]]
start_s = 20
end_s = 50
fraction_of_steady = 0.85
"""


@pytest.fixture(scope="session")
def model():
    from nmpc_orc.plant.files import load_plant
    from nmpc_orc.plant.model import Model

    return Model.of(load_plant())


@pytest.fixture(scope="session")
def short_limit(tmp_path_factory):
    """The paper's case in a tenth of the time."""
    path = tmp_path_factory.mktemp("scenarios") / "short-limit.toml"
    path.write_text(SHORT_LIMIT)
    return path


@pytest.fixture(scope="session")
def real_logs():
    if not (folder := os.environ.get("NMPC_ORC_LOGS")):
        pytest.skip("NMPC_ORC_LOGS does not name the folder that benchmarks/prepare_logs.py writes")
    return Path(folder)


@pytest.fixture(scope="session")
def case_of():
    from nmpc_orc.studies.setup.definitions import Definitions
    from nmpc_orc.studies.setup.options import Options

    def make(scenario, seed=0, **options):
        return Definitions([scenario], [], Options(**options)).case(seed)

    return make


@pytest.fixture
def run_here(tmp_path):
    """Run one controller in this process, with the fast solver unless told otherwise."""
    from nmpc_orc.execution.tasks import RunTask
    from nmpc_orc.loading.controller_files import load_controller
    from nmpc_orc.results.records import Run, record
    from nmpc_orc.scenarios.trajectory import Trajectory

    def run(case, controller, **values):
        spec = load_controller(controller)
        spec = spec.with_values({"solver": "rti"} | values if spec.accepts("solver") else values)
        outcome = RunTask(case, spec).run(lambda *_: None)
        (tmp_path / "run.csv").write_text(outcome.csv)
        return record(Run, outcome.record), Trajectory.read_csv(tmp_path / "run.csv")

    return run


@pytest.fixture
def cli(tmp_path):
    """Run the command as a user does, in an empty folder."""

    def run(*arguments, env=None):
        command = [sys.executable, "-m", "nmpc_orc", *map(str, arguments)]
        environment = os.environ | (env or {})
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=500
        )

    return run
