"""pandas columns of Python objects, whose type DuckDB would guess from a sample of the rows."""

import sys
from typing import Any


def unmixed(frame: Any) -> Any:
    """The frame with one type for each column of mixed objects.

    Otherwise DuckDB would round a rare 0.5 among integers, and read a rare '001' as the unit 1.
    """
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(frame, pandas.DataFrame):
        return frame
    frame = frame.copy(deep=False)
    for place, (_, column) in enumerate(frame.items()):
        held = pandas.api.types.infer_dtype(column) if column.dtype == object else None
        if held == "mixed-integer-float" or (held == "decimal" and (column.dropna() % 1).any()):
            frame.isetitem(place, column.astype("Float64"))
        elif held == "mixed-integer":
            frame.isetitem(place, column.astype("string"))
    return frame
