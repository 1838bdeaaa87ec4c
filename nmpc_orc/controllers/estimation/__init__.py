"""Estimators of the plant's state and of the model's errors, from the sensors that a truck has."""
