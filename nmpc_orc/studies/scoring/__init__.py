"""Scoring runs against an optimum, and deciding which of their violations were avoidable."""
