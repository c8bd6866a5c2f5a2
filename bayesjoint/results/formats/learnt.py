"""What terms learnt from the rows, written as JSON so that it comes back with the same types."""

from typing import Any

import numpy as np

type Json = dict[str, Any]


def encode(value: object) -> Any:
    """Return a value as JSON, with arrays and dicts tagged. A dict's keys may be numbers."""
    if isinstance(value, dict):
        return {"items": [[key, encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray | np.generic):
        # Nested lists do not tell the shape of an empty array.
        return {"array": value.tolist(), "shape": value.shape}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    return value


def decode(value: Any) -> Any:
    """Undo `encode`. Format 2 stored no shapes."""
    if isinstance(value, dict) and "array" in value:
        array = np.array(value["array"])
        array = array.reshape(value.get("shape", array.shape))
        return array[()]  # which is a NumPy scalar if the array has no axes
    if isinstance(value, dict):
        return {key: decode(item) for key, item in value["items"]}
    if isinstance(value, list):
        return [decode(item) for item in value]
    return value
