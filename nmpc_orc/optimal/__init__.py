"""The ORC's optimal control problems: the steady optimum, the foresight bound and the whole-drive plan."""
