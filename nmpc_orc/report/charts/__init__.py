"""Figures as plain data, and drawing them."""
