"""Running tasks in other processes, so that none can take the rest down."""
