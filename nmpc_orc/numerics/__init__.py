"""Numerical methods. They take functions, sizes and weights, and know nothing of the plant."""
