"""Estimating the state, and the model's errors, from the sensors that a truck has."""
