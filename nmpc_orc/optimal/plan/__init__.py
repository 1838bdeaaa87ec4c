"""The best known plan for a whole drive on the finite-volume plant: its inputs, and when the turbine stands by.

`search` is the entry point. `first_guess` finds when to stand by, and `iteration` optimises the inputs from there.
"""
