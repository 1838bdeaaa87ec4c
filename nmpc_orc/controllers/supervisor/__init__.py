"""The supervisor, which starts and stops the cycle around any controller. `modes` gives the overview."""
