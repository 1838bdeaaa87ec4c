"""`reproduce`: the results of Vaupel et al. (2020), computed afresh and tested claim by claim (docs/paper.md)."""

from nmpc_orc.experiments.reproduction.result import Claim, Comparison, Reproduction
from nmpc_orc.experiments.reproduction.run import reproduce_paper

__all__ = ["Claim", "Comparison", "Reproduction", "reproduce_paper"]
