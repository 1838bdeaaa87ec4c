"""Functional Mock-up Units (FMUs): reading and running those of other tools, and writing our own (docs/fmu.md)."""
