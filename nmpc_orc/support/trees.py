"""The numbers in nested dataclasses and tuples, as a flat list and back."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")


def leaves(tree: Any) -> list[Any]:
    """Return every value in the tree that is not text or None, in a fixed order."""
    found: list[Any] = []
    branches = (
        tree if isinstance(tree, tuple) else (getattr(tree, name) for name in tree.__dataclass_fields__)
    )
    for branch in branches:
        if isinstance(branch, float):
            # The usual case comes first, since an estimator calls this at every sample.
            found.append(branch)
        elif isinstance(branch, tuple) or dataclasses.is_dataclass(branch):
            found += leaves(branch)
        elif not isinstance(branch, str | None):
            found.append(branch)
    return found


def with_leaves(tree: T, values: Iterable[Any]) -> T:
    """Return a tree of the same shape that holds `values`, in the order of `leaves`."""
    return _rebuild(tree, iter(values))


def _rebuild(tree: Any, values: Iterator[Any]) -> Any:
    if isinstance(tree, str | None):
        return tree
    if dataclasses.is_dataclass(tree):
        named = {
            field.name: _rebuild(getattr(tree, field.name), values) for field in dataclasses.fields(tree)
        }
        return type(tree)(**named)  # type: ignore[misc]
    if isinstance(tree, tuple):
        branches = [_rebuild(branch, values) for branch in tree]
        return tree._make(branches) if hasattr(tree, "_make") else tuple(branches)
    return next(values)
