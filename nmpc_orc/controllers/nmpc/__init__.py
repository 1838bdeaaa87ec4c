"""Receding-horizon control: policies, margins and solver back ends."""
