"""A table of inputs, whose rows the model's functions may read by position or by name."""

from contextlib import suppress
from typing import Any

import jax

from jaxfilter.model.functions import functions_in
from jaxfilter.model.recorded import is_recorded, recorded
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.measurements import as_array


def as_read_by(model: AnyModel, table: Any, ys: Any = None, one_row: bool = False) -> Any:
    """A data frame as a dict of columns if the model needs that, and otherwise as an array.

    Anything but a data frame with named columns, or `one_row` of it, is returned as it is.
    """
    names: Any = getattr(table, "index" if one_row else "columns", None)
    if names is None or callable(names) or not all(isinstance(name, str) for name in names):
        return table

    def failures(inputs: Any) -> int:
        u = inputs if one_row else jax.tree.map(lambda a: a[0], inputs)
        return sum(not is_recorded(f) for f in functions_in(recorded(model, model.dim, u, ys)))

    columns = {}
    for name in names:
        with suppress(TypeError):  # labels and dates may stand beside the numbers
            columns[name] = as_array(table[name], name)
    if len(columns) < len(names):
        return columns if len(table) and failures(columns) < failures({}) else table
    array = as_array(table, "inputs")
    return columns if len(table) and failures(columns) < failures(array) else array
