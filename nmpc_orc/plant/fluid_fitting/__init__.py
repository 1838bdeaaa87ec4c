"""Fitting the polynomials of `plant/fluids` to CoolProp, over the ranges that a plant needs."""
