"""The parts of a heat budget, as its table and its chart show them."""

from typing import NamedTuple


class HeatPart(NamedTuple):
    label: str
    colour: str


HEAT_PARTS = {
    "net_work": HeatPart("Net work", "#1c2128"),
    "fan": HeatPart("Fan", "#a01a58"),
    "condenser_and_losses": HeatPart("Condenser and losses", "#7d8da1"),
    "stored": HeatPart("Stored", "#f0e442"),
    "ambient": HeatPart("Ambient", "#4a5568"),
    "tailpipe": HeatPart("Tailpipe", "#ddd5c7"),
    "bypassed": HeatPart("Bypassed", "#8c510a"),
}
"""The parts of a heat budget, by their keys in `heat_J`. No controller has any of these colours."""
