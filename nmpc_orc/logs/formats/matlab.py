"""Reading MATLAB files of any version: vectors, structs, the columns of matrices, and Dymola's results."""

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
"""The usual names of the field that holds the samples, in a struct that stands for one signal."""
_MAX_MATRIX_COLUMNS = 500
"""A matrix that is larger in both directions is not taken as a table of signals."""

Vectors: TypeAlias = Iterator[tuple[Heading, np.ndarray]]
"""Signals with their headings, whose positions are not set yet."""


def open_matlab(path: Path) -> RawTable:
    """Load a whole file, and offer each numeric vector in it as a column."""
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
        _, values = found[heading.position]
        check_row_count(len(values))
        return RawColumn(heading, values.astype(float))

    headings = [dataclasses.replace(heading, position=index) for index, (heading, _) in enumerate(found)]
    return RawTable(headings, lambda wanted: list(map(column, wanted)))


def _unpacked_bytes(path: Path) -> int:
    """Return the size of the file's largest array, without loading it."""
    import h5py
    from scipy.io import whosmat

    sizes: list[int] = []
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    else:
        # SciPy cannot list a file that has an object, and raises a TypeError.
        with contextlib.suppress(TypeError), path.open("rb") as stream:
            sizes += [8 * math.prod(shape) for _, shape, _ in whosmat(stream)]
    return max(sizes, default=0)


def _signals(struct: dict[str, Any], group: str) -> Vectors:
    """Yield every vector in a struct and in the structs within it. `group` is the struct's path."""
    for name, content in struct.items():
        if isinstance(content, dict):
            yield from _inner_signals(content, f"{group}.{name}".lstrip("."))
            continue
        array = _numbers(content)
        if array is None or name.startswith("__"):
            continue
        if array.ndim == 1:
            yield Heading(0, _vector_name(struct, group, name), _units(struct, name), group), array
        elif array.ndim == 2 and min(array.shape) <= _MAX_MATRIX_COLUMNS:
            yield from _matrix_signals(struct, group, name, array)


def _inner_signals(struct: dict[str, Any], path: str) -> Vectors:
    """Yield the vectors of a struct, or of each element of an array of structs such as Simulink saves."""
    length = _struct_array_length(struct)
    if not length:
        yield from _signals(struct, path)
    for index in range(length):
        element = {key: items[index] for key, items in struct.items()}
        yield from _signals(element, f"{path}.{index + 1}")


def _vector_name(struct: dict[str, Any], group: str, name: str) -> str:
    """Return a vector's name. For a field such as `temperature.values`, that is the struct's label or name."""
    if not group or name.lower() not in _VALUE_FIELDS:
        return name
    return struct["label"] if isinstance(struct.get("label"), str) else group.rpartition(".")[2]


def _matrix_signals(struct: dict[str, Any], group: str, name: str, matrix: np.ndarray) -> Vectors:
    """Yield a matrix's columns, or its rows if those are longer.

    Lists in the same struct that have one text for each signal are their names and units. The list with the fewest
    known units gives the names.
    """
    is_tall = matrix.shape[0] >= matrix.shape[1]
    text_lists = [texts for texts in map(_texts, struct.values()) if len(texts) == min(matrix.shape)]
    text_lists.sort(key=lambda texts: sum(parse_unit(text) is not None for text in texts))
    for index, vector in enumerate(matrix.T if is_tall else matrix):
        place = f"{name}(:,{index + 1})" if is_tall else f"{name}({index + 1},:)"
        label, *units = [texts[index] for texts in text_lists] or [place]
        yield Heading(0, label, tuple(units), group, f"{group}.{place}".lstrip(".")), vector


def _dymola_signals(content: dict[str, Any]) -> Vectors:
    """Yield the variables of a Dymola result.

    For each variable, `dataInfo` gives its matrix and its column there, counted from 1 and negative if the values
    are negated. Matrix 1 holds the constants, and `data_2` the signals. A description ends in the unit, in brackets.
    """
    places = content["dataInfo"]
    data = content["data_2"]
    if "binTrans" in _texts(content["Aclass"]):
        # Every matrix is stored transposed, also those of characters.
        places = places.T
        data = data.T
        names = _transposed(content["name"], len(places))
        descriptions = _transposed(content["description"], len(places))
    else:
        names = _texts(content["name"])
        descriptions = _texts(content["description"])
    for name, description, (matrix, column, *_) in zip(names, descriptions, places, strict=True):
        if matrix != 1:
            unit = tuple(re.findall(r"\[([^|\]]*)", description)[-1:])
            yield Heading(0, name, unit), np.sign(column) * data[:, abs(column) - 1]


def _transposed(rows: Iterable[str], width: int) -> list[str]:
    """Return the texts that run down the columns of a matrix of characters."""
    return [
        "".join(letters).strip(" \0") for letters in zip(*(row.ljust(width) for row in rows), strict=True)
    ]


def _numbers(value: Any) -> np.ndarray | None:
    """Return the value as an array if it has two or more real numbers, or else None."""
    # In an array of structs with one row each, as table2struct makes it, each field arrives as a list.
    if isinstance(value, list) and all(isinstance(item, int | float | np.number) for item in value):
        value = np.array(value)
    return value if isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and value.size > 1 else None


def _texts(value: Any) -> list[str]:
    """Return the value as a list of texts, or an empty list if it is anything else."""
    items = list(value) if isinstance(value, list) or getattr(value, "ndim", 0) == 1 else []
    return [item.strip() for item in items] if all(isinstance(item, str) for item in items) else []


def _struct_array_length(struct: dict[str, Any]) -> int:
    """Return the length of an array of structs that hold vectors, which arrives as a dict of lists; or else 0."""
    lists = [items for items in struct.values() if isinstance(items, list)]
    has_vectors = any(isinstance(item, np.ndarray) and item.size > 1 for items in lists for item in items[:1])
    return min(map(len, lists)) if has_vectors and len(lists) == len(struct) else 0


def _units(struct: dict[str, Any], name: str) -> tuple[str, ...]:
    """Return a vector's units: from `NAME_unit`, from a struct `units`, or from a field `unit` beside `values`."""
    stated = [struct.get(f"{name}_unit"), struct.get(f"{name}_units")]
    for key, value in struct.items():
        if key.lower() not in ("unit", "units"):
            continue
        if isinstance(value, dict):
            stated.append(value.get(name))
        elif name.lower() in _VALUE_FIELDS:
            stated.append(value)
    return tuple(text for text in stated if isinstance(text, str))
