"""Exhaust logs, as test beds, loggers and spreadsheets save them."""

from nmpc_orc.scenarios.log_options import LogOptions
from nmpc_orc.scenarios.logs.log import Log
from nmpc_orc.scenarios.logs.reader import read_log

__all__ = ["Log", "LogOptions", "read_log"]
