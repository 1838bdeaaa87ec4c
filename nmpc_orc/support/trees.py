"""The numbers in nested dataclasses and tuples, as a flat list and back."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")


def leaves(tree: Any) -> list[Any]:
    """Every value in the tree that is not text, in a fixed order."""
    if isinstance(tree, str):
        return []
    if dataclasses.is_dataclass(tree):
        tree = tuple(getattr(tree, field.name) for field in dataclasses.fields(tree))
    return [leaf for branch in tree for leaf in leaves(branch)] if isinstance(tree, tuple) else [tree]


def with_leaves(tree: T, values: Iterable[Any]) -> T:
    """A tree of the same shape that holds `values`."""
    return _rebuild(tree, iter(values))


def _rebuild(tree: Any, values: Iterator[Any]) -> Any:
    if isinstance(tree, str):
        return tree
    if dataclasses.is_dataclass(tree):
        branches = [_rebuild(getattr(tree, field.name), values) for field in dataclasses.fields(tree)]
        return type(tree)(*branches)  # type: ignore[misc]
    if isinstance(tree, tuple):
        branches = [_rebuild(branch, values) for branch in tree]
        return tree._make(branches) if hasattr(tree, "_make") else tuple(branches)
    return next(values)
