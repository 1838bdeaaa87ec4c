"""The optimal control problem, its steady optimum and the foresight bound."""
