import errno
import os
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

from nmpc_orc.codegen.compiled import compiled, compiled_map
from nmpc_orc.codegen.compiler import compilers
from nmpc_orc.results.folder import Store
from nmpc_orc.support.cache import cached
from nmpc_orc.support.digests import digest
from nmpc_orc.support.notices import take_notices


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
    if not compilers():
        pytest.skip("no C compiler")
    x = ca.SX.sym("x")
    functions = [ca.Function("f", [x], [factor * x]) for factor in (2, 3, 2, 3)]
    with ThreadPoolExecutor(4) as threads:
        assert [float(function(1)) for function in threads.map(compiled, functions)] == [2, 3, 2, 3]
    assert len(list((tmp_path / "code").glob("*.so"))) == 2


def square():
    x = ca.SX.sym("x")
    return ca.Function("square", [x], [x**2])


def test_a_truncated_library_is_built_again(tmp_path):
    code = "import casadi as ca; from nmpc_orc.codegen.compiled import compiled; x = ca.SX.sym('x'); "
    code += "f = compiled(ca.Function('f', [x], [x**2])); print(f.class_name(), f(3))"
    for _ in range(2):
        assert subprocess.run([sys.executable, "-c", code], capture_output=True).stdout.split() == [
            b"External",
            b"9",
        ]
        [library] = (tmp_path / "code").glob("*.so")
        os.truncate(library, 3000)


def test_a_full_disk_leaves_it_uncached_with_a_notice(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("nmpc_orc.support.cache.write_atomically", full)
    values = iter(range(9))
    assert [cached("kind", "a", lambda: next(values)) for _ in range(2)] == [0, 0]
    assert compiled(square()).class_name() == "External"
    assert "(No space left on device), so this runs uncached" in take_notices()[-1]


@pytest.mark.parametrize("error", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks(tmp_path, monkeypatch, error):
    def refuse(*_):
        raise OSError(error, os.strerror(error))

    monkeypatch.setattr("fcntl.flock", refuse)
    assert compiled(square()).class_name() == "External"
    Store(tmp_path / "out", "fingerprint", overwrite=False, resumable=False).close(finished=True)


@pytest.mark.parametrize(("cap", "value"), [("MAX_ENTRIES", 5), ("MAX_BYTES", 5500)])
def test_the_longest_unused_entries_make_room_and_other_files_stay(tmp_path, monkeypatch, cap, value):
    monkeypatch.setattr(f"nmpc_orc.support.cache.{cap}", value)
    monkeypatch.setattr("nmpc_orc.support.cache._WRITES_BETWEEN_PRUNINGS", 1)
    (tmp_path / "kind").mkdir()
    (mine := tmp_path / "kind" / "notes.pickle").touch()
    for key in range(20):
        cached("kind", key, lambda: bytes(1000))
        os.utime(tmp_path / "kind" / f"{digest(key)}.pickle", (key, key))
        assert cached("kind", 0, lambda: None) == bytes(1000)
    assert len(list((tmp_path / "kind").iterdir())) == 5 + 2 and mine.exists()


def test_a_compiler_that_only_knows_its_version_is_reported(tmp_path, monkeypatch):
    (broken := tmp_path / "cc").write_text(
        '#!/bin/sh\n[ "$1" = --version ] || { echo "error: no math.h" >&2; exit 1; }'
    )
    broken.chmod(0o755)
    monkeypatch.setenv("CC", str(broken))
    assert float(compiled(square())(3)) == 9
    assert "error: no math.h" in take_notices()[-1]


@pytest.mark.parametrize("folder", ["Program Files", "O'Brien", "tools\\bin"])
@pytest.mark.parametrize("form", ["{}", "{} -O1", '"{}" -O1'])
def test_a_compiler_under_an_awkward_path(tmp_path, monkeypatch, folder, form):
    (tmp_path / folder).mkdir()
    (wrapper := tmp_path / folder / "my cc").write_text(f'#!/bin/sh\nexec {shlex.join(compilers()[0])} "$@"')
    wrapper.chmod(0o755)
    monkeypatch.setenv("CC", form.format(wrapper))
    assert compiled(square()).class_name() == "External"


@pytest.mark.parametrize("count", [1, 7])
def test_rearranged_c_gives_what_casadi_itself_computes(count):
    rng, x, shared = np.random.default_rng(0), ca.SX.sym("x", 3, 2), ca.SX.sym("shared", 2)
    values = ca.vertsplit(ca.veccat(x, shared))
    steps = (ca.plus, ca.times, lambda a, b: -a, ca.fmin, lambda a, b: ca.if_else(a < b, 0.3, a / (2 + b**2)))
    for _ in range(700):  # long enough to be cut into pieces
        a, b = (values[index] for index in rng.integers(len(values), size=2))
        values.append(ca.sin(steps[rng.integers(len(steps))](a, b)))
    function = ca.Function(
        "random", [x, shared], [ca.vertcat(*values[::3]), ca.diag(ca.vertcat(*values[-2:]))]
    )
    given = rng.standard_normal((3, 2 * count)), rng.standard_normal(2)
    in_lanes = compiled_map("random", function.serialize(), lambda: function, count)
    for ours in in_lanes, compiled(function).map(count):
        for got, expected in zip(ours(*given), function.map(count)(*given), strict=True):
            assert got.full() == pytest.approx(expected.full(), abs=1e-12)


@pytest.mark.parametrize(("ours", "numpys"), [(ca.fmin, np.fmin), (ca.fmax, np.fmax)])
def test_compiled_extremes_pass_over_what_is_no_number(ours, numpys):
    a, b, values = ca.SX.sym("a"), ca.SX.sym("b"), [np.nan, -np.inf, -1.0, 2.0, np.inf]
    function, pairs = compiled(ca.Function("extreme", [a, b], [ours(a, b)])), np.meshgrid(values, values)
    got = function.map(len(values) ** 2)(*(grid.ravel() for grid in pairs))
    np.testing.assert_array_equal(got.full().ravel(), numpys(*pairs).ravel())
