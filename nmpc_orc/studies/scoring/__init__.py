"""Measuring runs: against an optimum, and against what could have been avoided."""
