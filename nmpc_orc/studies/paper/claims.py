"""Judging every claim."""

from nmpc_orc.results.paper import Claim
from nmpc_orc.results.study import Study
from nmpc_orc.studies.paper import base_claims, drive_claims, variation_claims
from nmpc_orc.studies.paper.evidence import Evidence, OpenClaim


def judge_claims(study: Study) -> list[Claim]:
    """Judge the claims in the order in which their modules define them.

    They are collected from the modules, and not from a list, so that none can be left out of the table.
    """
    evidence = Evidence(study)
    return [
        member.judged(evidence)
        for module in (base_claims, variation_claims, drive_claims)
        for member in vars(module).values()
        if isinstance(member, OpenClaim)
    ]
