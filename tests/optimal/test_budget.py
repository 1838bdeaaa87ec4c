from nmpc_orc.optimal.bound.budget import Budget


def test_no_time_is_spent_before_the_first_solve_whatever_the_clock_reads(monkeypatch):
    for step in range(1, 200):
        monkeypatch.setattr("time.monotonic", lambda step=step: 7600 + 2.37 * step)
        assert Budget(600.0).left_s() == 600.0
