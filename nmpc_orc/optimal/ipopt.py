"""Running IPOPT quietly and interruptibly."""

from typing import Any

import casadi as ca

QUIET: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.option_file_name": "",
}


def succeeded(solver: ca.Function) -> bool:
    stats = solver.stats()
    if stats["return_status"] == "NonIpopt_Exception_Thrown":  # how IPOPT reports a Ctrl-C that it swallowed
        raise KeyboardInterrupt
    return bool(stats["success"])
