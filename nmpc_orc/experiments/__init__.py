"""Closed-loop runs, their scores and the result files."""
