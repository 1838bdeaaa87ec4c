from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

from nmpc_orc.support.cache import cached, digest
from nmpc_orc.support.compiled import compiled, compiler


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NMPC_ORC_CACHE", str(tmp_path))


def test_a_value_is_computed_once_unless_its_entry_is_damaged(tmp_path):
    values = iter(range(9))
    assert [cached("kind", key, lambda: next(values)) for key in ("a", "a", "b")] == [0, 0, 1]
    (tmp_path / "kind" / f"{digest('a')}.pickle").write_bytes(b"\x80")
    assert cached("kind", "a", lambda: next(values)) == 2


def test_the_smallest_change_changes_the_key():
    array = np.linspace(0, 1, 5000)
    changed = array.copy()
    changed[2500] = np.nextafter(changed[2500], 1)
    assert digest(array) == digest(array.copy()) != digest(changed)


def test_changed_code_is_never_taken_for_the_old_even_in_parallel(tmp_path):
    if compiler() is None:
        pytest.skip("no C compiler")
    x = ca.SX.sym("x")
    functions = [ca.Function("f", [x], [factor * x]) for factor in (2, 3, 2, 3)]
    with ThreadPoolExecutor(4) as threads:
        assert [float(function(1)) for function in threads.map(compiled, functions)] == [2, 3, 2, 3]
    assert len(list((tmp_path / "code").glob("*.so"))) == 2
