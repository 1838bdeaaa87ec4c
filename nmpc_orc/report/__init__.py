"""Figures, tables and the HTML page, made from result files alone."""
