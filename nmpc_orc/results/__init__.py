"""Typed records of runs and studies, and their folder on disk."""
