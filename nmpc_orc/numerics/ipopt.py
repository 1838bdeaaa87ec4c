"""Options for IPOPT, the interior-point NLP solver that comes with CasADi, and a check of its outcome."""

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
"""With these, IPOPT prints nothing, reads no options file, and skips the sensitivities to parameters."""

STAGED: dict[str, Any] = {
    "ipopt.nlp_scaling_method": "none",
    "ipopt.fast_step_computation": "yes",
    "ipopt.min_refinement_steps": 0,
    "ipopt.mumps_mem_percent": 50,
    "ipopt.mumps_pivot_order": 0,
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.mumps_scaling": 0,
}
"""These suit an optimal control problem that is already scaled. Together they halve the time of an iteration.

They turn off IPOPT's and MUMPS's own scaling, and the checks and refinement of each linear solve.
"""


def succeeded(solver: ca.Function) -> bool:
    """Return whether the last solve succeeded. If Ctrl-C ended it, raise the interrupt that IPOPT swallowed."""
    stats = solver.stats()
    if stats["return_status"] == "NonIpopt_Exception_Thrown":
        raise KeyboardInterrupt
    return bool(stats["success"])
