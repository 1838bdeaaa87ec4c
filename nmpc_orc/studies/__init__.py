"""The work behind each command, apart from parsing and printing."""
