"""Sequential quadratic programming (SQP) for NMPC, as a real-time iteration on a collocation problem.

    problem         states the optimal control problem, and what a caller must supply
    settings        holds the tuning
    linearisation   turns one stage into the blocks of a QP, with a Gauss-Newton Hessian
    branches        joins the QPs of a multi-stage NMPC's branches
    iteration       is one SQP iteration over the horizon
    real_time       is the work of one sample: a few iterations from a warm start, and recovery where they fail

Each part builds CasADi functions. The whole solver is one such function, so it can be traced and exported as C.
"""
