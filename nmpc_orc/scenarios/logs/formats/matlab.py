"""MATLAB files: vectors, structs of vectors, and the columns of matrices."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nmpc_orc.scenarios.logs import limits
from nmpc_orc.scenarios.logs.formats.guard import reading
from nmpc_orc.scenarios.logs.table import Column, Heading, Table, check_row_count
from nmpc_orc.support.errors import InputError

_FORMAT = "a MATLAB file"
_VALUE_FIELDS = ("value", "values", "data", "y")
_MAX_MATRIX_COLUMNS = 500


def open_matlab(path: Path) -> Table:
    from scipy.io import loadmat, whosmat

    def variables(names: list[str]) -> dict[str, Any]:
        with reading(_FORMAT), path.open("rb") as file:
            loaded = loadmat(file, variable_names=names, simplify_cells=True)
        return {name: value for name, value in loaded.items() if name in names}

    with reading(_FORMAT), path.open("rb") as file:
        listing = whosmat(file)
    if any(8 * math.prod(shape) > limits.MAX_FILE_BYTES for _, shape, _ in listing):
        raise InputError(f"it unpacks to over {limits.MAX_FILE_BYTES / 1e9:g} GB. Save fewer variables.")
    # Plain vectors wait until they are asked for; a struct can only be loaded whole.
    vectors = [name for name, shape, kind in listing if _is_vector(shape, kind)]
    content = dict.fromkeys(vectors) | variables([name for name, _, _ in listing if name not in vectors])
    signals = list(_signals(content, ""))
    if not signals:
        raise InputError("it holds no numeric vectors. Save a table as a struct, with table2struct.")

    def load(wanted: Sequence[Heading]) -> list[Column]:
        late = variables([heading.name for heading in wanted if signals[heading.position][-1] is None])
        columns = []
        for heading in wanted:
            values = signals[heading.position][-1]
            values = np.ravel(late[heading.name] if values is None else values)
            check_row_count(len(values))
            if values.dtype.kind not in "fiub":
                raise InputError(f"{heading} does not hold real numbers. Save it as a vector of doubles.")
            columns.append(Column(heading, values.astype(float)))
        return columns

    return Table([Heading(i, name, unit, group) for i, (group, name, unit, _) in enumerate(signals)], load)


def _is_vector(shape: tuple[int, ...], kind: str) -> bool:
    is_numeric = kind in ("double", "single") or "int" in kind
    return is_numeric and math.prod(shape) == max(shape) > 1


def _signals(struct: dict[str, Any], group: str) -> Iterator[tuple[str, str, tuple[str, ...], Any]]:
    """The group, name, unit and values of every vector in a struct and the structs within it."""
    for name, value in struct.items():
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            value = _from_struct_array(value)
        if isinstance(value, dict):
            yield from _signals(value, f"{group}.{name}".lstrip("."))
        elif value is None or (_is_numeric(value) and value.ndim == 1):
            # In `temperature.values`, the struct is what has the name.
            is_payload = group and name.lower() in _VALUE_FIELDS
            label = struct["label"] if isinstance(struct.get("label"), str) else group.rpartition(".")[2]
            yield group, label if is_payload else name, _unit(struct, name), value
        elif _is_numeric(value) and value.ndim == 2 and min(value.shape) <= _MAX_MATRIX_COLUMNS:
            is_tall = value.shape[0] >= value.shape[1]
            for number, column in enumerate(value.T if is_tall else value, 1):
                yield group, f"{name}(:,{number})" if is_tall else f"{name}({number},:)", (), column


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and value.size > 1


def _from_struct_array(items: list[dict[str, Any]]) -> dict[str, Any]:
    """One struct a row, as table2struct makes them, or else one a signal, as Simulink does."""
    by_row = {
        name: np.array([item[name] for item in items], float)
        for name in items[0]
        if all(isinstance(item.get(name), int | float) for item in items)
    }
    if any(_is_numeric(value) for value in items[0].values()):
        return {str(number): item for number, item in enumerate(items, 1)}
    return by_row


def _unit(struct: dict[str, Any], name: str) -> tuple[str, ...]:
    stated = [struct.get(f"{name}_unit"), struct.get(f"{name}_units")]
    for key, value in struct.items():
        if key.lower() in ("unit", "units"):
            is_own = name.lower() in _VALUE_FIELDS
            stated.append(value.get(name) if isinstance(value, dict) else value if is_own else None)
    return tuple(text for text in stated if isinstance(text, str))
