"""Judging every claim."""

from nmpc_orc.results.paper import Claim
from nmpc_orc.results.study import Study
from nmpc_orc.studies.paper import base_claims, drive_claims, variation_claims
from nmpc_orc.studies.paper.evidence import Evidence, OpenClaim


def judge_claims(study: Study) -> list[Claim]:
    """In the order in which their modules define them, so that none can be left out of the table."""
    evidence = Evidence(study)
    members = (
        one for module in (base_claims, variation_claims, drive_claims) for one in vars(module).values()
    )
    return [one.judged(evidence) for one in members if isinstance(one, OpenClaim)]
