"""MATLAB files of any version: vectors, structs, the columns of matrices, and Dymola's results."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from nmpc_orc.logs import limits
from nmpc_orc.logs.formats.guard import reading
from nmpc_orc.logs.table import Heading, RawColumn, RawTable, check_row_count
from nmpc_orc.logs.units import parse_unit
from nmpc_orc.support.errors import InputError

_VALUE_FIELDS = ("value", "values", "data", "y")
_MAX_MATRIX_COLUMNS = 500

Vectors: TypeAlias = Iterator[tuple[Heading, np.ndarray]]


def open_matlab(path: Path) -> RawTable:
    from pymatreader import read_mat

    with reading("a MATLAB file"):
        if _unpacked_bytes(path) > limits.MAX_FILE_BYTES:
            raise InputError(f"it unpacks to over {limits.MAX_FILE_BYTES / 1e9:g} GB. Save fewer variables.")
        content = read_mat(path)
        found = list(_dymola_signals(content) if "dataInfo" in content else _signals(content, ""))
    if len(found) < 2:
        raise InputError(
            "it holds fewer than two numeric vectors. Tables and other objects cannot be read: in MATLAB, "
            "save one as CSV with writetable(T, 'log.csv') or writetimetable(T, 'log.csv')."
        )

    def column(heading: Heading) -> RawColumn:
        check_row_count(len(values := found[heading.position][1]))
        return RawColumn(heading, values.astype(float))

    headings = [dataclasses.replace(heading, position=index) for index, (heading, _) in enumerate(found)]
    return RawTable(headings, lambda wanted: list(map(column, wanted)))


def _unpacked_bytes(path: Path) -> int:
    import h5py
    from scipy.io import whosmat

    sizes: list[int] = []
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    else:
        with (
            contextlib.suppress(TypeError),
            path.open("rb") as stream,
        ):  # SciPy cannot list a file with an object
            sizes += [8 * math.prod(shape) for _, shape, _ in whosmat(stream)]
    return max(sizes, default=0)


def _signals(struct: dict[str, Any], group: str) -> Vectors:
    """Every vector in a struct and the structs within it."""
    for name, given in struct.items():
        path, value = f"{group}.{name}".lstrip("."), _numbers(given)
        if isinstance(given, dict) and (
            count := _signal_count(given)
        ):  # an array of structs, as Simulink saves
            for index in range(count):
                yield from _signals(
                    {key: items[index] for key, items in given.items()}, f"{path}.{index + 1}"
                )
        elif isinstance(given, dict):
            yield from _signals(given, path)
        elif value is None or name.startswith("__"):
            continue
        elif value.ndim == 1:
            # In `temperature.values`, the struct is what has the name.
            is_payload = group and name.lower() in _VALUE_FIELDS
            label = struct["label"] if isinstance(struct.get("label"), str) else group.rpartition(".")[2]
            yield Heading(0, label if is_payload else name, _unit(struct, name), group), value
        elif value.ndim == 2 and min(value.shape) <= _MAX_MATRIX_COLUMNS:
            is_tall, width = value.shape[0] >= value.shape[1], min(value.shape)
            # Lists of as many texts as it has columns are their names and units.
            texts = [one for one in map(_texts, struct.values()) if len(one) == width]
            texts.sort(key=lambda one: sum(parse_unit(text) is not None for text in one))
            for index, column in enumerate(value.T if is_tall else value):
                place = f"{name}(:,{index + 1})" if is_tall else f"{name}({index + 1},:)"
                label, *units = [one[index] for one in texts] or [place]
                yield Heading(0, label, tuple(units), group, f"{group}.{place}".lstrip(".")), column


def _dymola_signals(content: dict[str, Any]) -> Vectors:
    """Each variable is a row of `data_2`, perhaps negated. Its description ends in its unit."""
    names, descriptions = _texts(content["name"]), _texts(content["description"])
    places, data = content["dataInfo"], content["data_2"]
    if "binTrans" in _texts(content["Aclass"]):
        names, descriptions = (_transposed(content[key], places.shape[1]) for key in ("name", "description"))
        places, data = places.T, data.T
    for name, description, (matrix, row, *_) in zip(names, descriptions, places, strict=True):
        if matrix != 1:  # that one holds the constants
            unit = tuple(re.findall(r"\[([^|\]]*)", description)[-1:])
            yield Heading(0, name, unit), np.sign(row) * data[:, abs(row) - 1]


def _transposed(rows: Iterable[str], width: int) -> list[str]:
    return [
        "".join(letters).strip(" \0") for letters in zip(*(row.ljust(width) for row in rows), strict=True)
    ]


def _numbers(value: Any) -> np.ndarray | None:
    """A field of an array of structs with one row each, as table2struct makes them, is a list."""
    if isinstance(value, list) and all(isinstance(item, int | float | np.number) for item in value):
        value = np.array(value)
    return value if isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and value.size > 1 else None


def _texts(value: Any) -> list[str]:
    items = list(value) if isinstance(value, list) or getattr(value, "ndim", 0) == 1 else []
    return [item.strip() for item in items] if all(isinstance(item, str) for item in items) else []


def _signal_count(struct: dict[str, Any]) -> int:
    lists = [items for items in struct.values() if isinstance(items, list)]
    has_vectors = any(isinstance(item, np.ndarray) and item.size > 1 for items in lists for item in items[:1])
    return min(map(len, lists)) if has_vectors and len(lists) == len(struct) else 0


def _unit(struct: dict[str, Any], name: str) -> tuple[str, ...]:
    stated = [struct.get(f"{name}_unit"), struct.get(f"{name}_units")]
    for key, value in struct.items():
        if key.lower() in ("unit", "units"):
            is_own = name.lower() in _VALUE_FIELDS
            stated.append(value.get(name) if isinstance(value, dict) else value if is_own else None)
    return tuple(text for text in stated if isinstance(text, str))
