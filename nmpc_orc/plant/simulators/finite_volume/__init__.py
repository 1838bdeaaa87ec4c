"""The plant with a finite-volume evaporator and turbine protection. See docs/finite-volume.md."""
