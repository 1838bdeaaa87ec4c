"""The best known plan for a whole drive, stand-bys included, on the finite-volume plant."""
