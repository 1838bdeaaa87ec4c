"""The supervisor, which starts and stops the cycle around any controller. Read `supervisor`, and then `modes`."""
