"""Placing blocks of numbers in one array, so that blocks that are not needed at the same time share their memory.

This is the problem of dynamic storage allocation. The larger blocks are placed by the first-fit rule, in the order of
decreasing size. The single numbers, which are many, are placed below them by a linear scan.
"""

import heapq
from collections.abc import Iterable, Mapping

from nmpc_orc.codegen.compact.data_flow import Block

_Lifetime = tuple[int, int]
"""The numbers of the first and the last statement that use a block."""


def offsets_of(uses: Iterable[Iterable[Block]]) -> dict[Block, int]:
    """Return where each block starts. `uses` has the blocks that each statement reads or writes, in their order."""
    lifetimes: dict[Block, _Lifetime] = {}
    for time, blocks in enumerate(uses):
        for block in blocks:
            lifetimes[block] = lifetimes.get(block, (time,))[0], time
    offsets = _by_linear_scan({block: span for block, span in lifetimes.items() if block.size == 1})
    floor = max(offsets.values(), default=-1) + 1
    return offsets | _by_first_fit(
        {block: span for block, span in lifetimes.items() if block.size != 1}, floor
    )


def _by_linear_scan(lifetimes: Mapping[Block, _Lifetime]) -> dict[Block, int]:
    """Give each single number the lowest place that is free when it is first used. They must come in that order."""
    offsets: dict[Block, int] = {}
    taken: list[tuple[int, int]] = []  # This heap has the last use and the offset of each number in memory.
    free: list[int] = []
    for block, (first, last) in lifetimes.items():
        while taken and taken[0][0] < first:
            heapq.heappush(free, heapq.heappop(taken)[1])
        offsets[block] = heapq.heappop(free) if free else len(taken)
        heapq.heappush(taken, (last, offsets[block]))
    return offsets


def _by_first_fit(lifetimes: Mapping[Block, _Lifetime], floor: int) -> dict[Block, int]:
    """Put each block into the lowest gap above `floor` among the blocks that are needed at the same time."""
    offsets: dict[Block, int] = {}
    for block in sorted(lifetimes, key=lambda block: -block.size):
        first, last = lifetimes[block]
        others = [other for other in offsets if lifetimes[other][0] <= last and first <= lifetimes[other][1]]
        offset = floor
        for other in sorted(others, key=offsets.__getitem__):
            if offset + block.size <= offsets[other]:
                break
            offset = max(offset, offsets[other] + other.size)
        offsets[block] = offset
    return offsets
