"""Turning names, files and users' code into controllers."""
