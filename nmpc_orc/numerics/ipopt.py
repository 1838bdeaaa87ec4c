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

# For chains of stages, which are already scaled. Together these halve the time of an iteration.
STAGED: dict[str, Any] = {
    "ipopt.nlp_scaling_method": "none",
    "ipopt.fast_step_computation": "yes",
    "ipopt.min_refinement_steps": 0,
    "ipopt.mumps_mem_percent": 50,
    "ipopt.mumps_pivot_order": 0,
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.mumps_scaling": 0,
}


def succeeded(solver: ca.Function) -> bool:
    stats = solver.stats()
    if stats["return_status"] == "NonIpopt_Exception_Thrown":  # how IPOPT reports a Ctrl-C that it swallowed
        raise KeyboardInterrupt
    return bool(stats["success"])
