"""NetCDF's conventions for missing and packed values, of which its readers each know only some."""

from collections.abc import Mapping
from typing import Any

import numpy as np

UNWRITTEN = 9.969209968386869e36  # the default fill value for floats
_UNWRITTEN_INTEGERS = {"i1": -127, "i2": -32767, "i4": -2147483647, "i8": -9223372036854775806}
_UNWRITTEN_INTEGERS |= {"u2": 65535, "u4": 4294967295}


def unpacked(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """The `stored` numbers of a variable with these `attributes` in float64, NaN where missing.

    What is not a real number is returned as it is.
    """
    if stored.dtype.kind not in "iuf":
        return stored

    def attribute(name: str, default: Any) -> np.ndarray:
        value = np.ravel(attributes.get(name, default))
        return value if value.dtype.kind in "iuf" and value.size else np.ravel(default)

    unwritten = _UNWRITTEN_INTEGERS.get(stored.dtype.str[1:], UNWRITTEN)
    codes = [*attribute("_FillValue", unwritten), *attribute("missing_value", [])]
    values, missing = stored.astype(float), np.zeros(stored.shape, bool)
    if stored.dtype.kind == "f":
        with np.errstate(over="ignore"):
            codes = list(np.array([*codes, UNWRITTEN]).astype(stored.dtype))
    for code in codes:
        missing |= stored == code
    limits = attribute("valid_range", [*attribute("valid_min", -np.inf), np.inf])
    if attributes.get("_Unsigned") in ("true", b"true") and stored.dtype.kind == "i":
        values, limits = values % 256**stored.itemsize, np.array([0, np.inf])
    missing |= (values < limits[0]) | (values > attribute("valid_max", limits[-1])[0])
    if "scale_factor" in attributes or "add_offset" in attributes:
        values = values * attribute("scale_factor", 1.0)[0] + attribute("add_offset", 0.0)[0]
    return np.where(missing, np.nan, values) if missing.any() else values
