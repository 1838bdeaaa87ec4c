"""The physics: fluid properties, evaporator, machines and the simulators."""
