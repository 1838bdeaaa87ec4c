"""The optimum with perfect foresight."""
