"""The optimal control problem that the bound and every NMPC share. `stage.py` states it in equations."""
