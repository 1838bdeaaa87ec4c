"""Sizes beyond which a log is refused: far above what test beds export, far below what exhausts memory."""

MAX_FILE_BYTES = 2_000_000_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 20_000
MAX_DURATION_S = 24 * 3600.0
MAX_ROWS_ABOVE_HEADER = 2000
MAX_POWER_LIMITS = 10_000
