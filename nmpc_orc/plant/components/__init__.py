"""The parts of the cycle. Each declares its parameters, signals, equations and constraints."""
