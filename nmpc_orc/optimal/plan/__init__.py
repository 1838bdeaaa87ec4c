"""The best known plan for a whole drive on the finite-volume plant: its inputs, and when the turbine stands by.

`search` is the entry point, and `iteration` describes the method.
"""
