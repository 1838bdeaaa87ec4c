"""Turning Python and CasADi expressions into compiled functions and C source."""
