"""Errors, caches and definition files: what every other layer needs."""
