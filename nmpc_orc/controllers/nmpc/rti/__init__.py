"""The fast back end: it poses the ORC's problem for the SQP real-time iteration in `numerics.sqp`."""
