"""Judging every claim."""

from nmpc_orc.experiments.reproduction import base_claims, drive_claims, variation_claims
from nmpc_orc.experiments.reproduction.evidence import Evidence, OpenClaim
from nmpc_orc.experiments.reproduction.result import Claim, Reproduction


def judge_claims(reproduction: Reproduction) -> list[Claim]:
    """In the order in which their modules define them, so that none can be left out of the table."""
    evidence = Evidence(reproduction)
    members = (
        one for module in (base_claims, variation_claims, drive_claims) for one in vars(module).values()
    )
    return [one.judged(evidence) for one in members if isinstance(one, OpenClaim)]
