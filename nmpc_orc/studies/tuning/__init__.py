"""`tune`: trying settings of a controller, and recommending one."""
