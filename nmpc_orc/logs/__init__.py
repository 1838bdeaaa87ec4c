"""Exhaust logs, as test beds, loggers and spreadsheets save them."""
