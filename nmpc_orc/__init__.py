"""Closed-loop control of an organic Rankine cycle, scored against the foresight optimum."""
