"""One closed-loop run, and its scores."""
