"""The sizes beyond which a log is refused. They are far above what test beds export, and keep memory bounded."""

MAX_FILE_BYTES = 2_000_000_000
"""The size of a file, and also of its content once it is unpacked."""
MAX_ROWS = 5_000_000
"""The number of samples in any column."""
MAX_COLUMNS = 20_000
"""The number of columns in a text file or a sheet."""
MAX_DURATION_S = 24 * 3600.0
"""The duration of the window that is used. The log itself may be longer."""
MAX_ROWS_ABOVE_HEADER = 2000
"""The number of rows of titles and metadata that are searched for the header."""
MAX_POWER_LIMITS = 10_000
"""The number of intervals that a column of limits may make."""
