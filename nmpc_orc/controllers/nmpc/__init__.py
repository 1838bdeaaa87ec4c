"""Nonlinear model predictive control: its policies, its constraint tightening and its solver back ends."""
