"""A typed result as two files: its arrays in result.npz, and all else in result.json.

A result is a dataclass of numbers, words, arrays, slices, lists, dictionaries and other dataclasses. The names of
its fields are thus part of the stored format.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from foamrom.workflow.cache.archives import damaged, read_arrays, read_json, write_arrays, write_json

_Result = TypeVar("_Result")


def save_result(folder: Path, result: Any) -> None:
    arrays: dict[str, np.ndarray] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"array{len(arrays)}"] = value
            return name
        if is_dataclass(value):
            return {item.name: plain(getattr(value, item.name)) for item in fields(value)}
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, slice):
            return [int(value.start), int(value.stop)]
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    content = plain(result)
    write_arrays(folder / "result.npz", **arrays)
    write_json(folder / "result.json", {"result": content})


def load_result(folder: Path, kind: type[_Result]) -> _Result:
    arrays, content = read_arrays(folder / "result.npz"), read_json(folder / "result.json")

    def typed(value: Any, kind: Any) -> Any:
        origin, arguments = get_origin(kind) or kind, get_args(kind)
        if value is None:
            return None
        if origin in (UnionType, Union):
            return typed(value, arguments[0])
        if origin in (np.ndarray, NDArray):
            return arrays[value]
        if is_dataclass(kind):
            hints = get_type_hints(kind)
            return cast(type, kind)(**{name: typed(item, hints[name]) for name, item in value.items()})
        if origin in (dict, Mapping):
            return {key: typed(item, arguments[1]) for key, item in value.items()}
        if origin in (list, tuple):
            return origin(typed(item, arguments[0]) for item in value)
        return slice(*value) if kind is slice else value

    try:
        return typed(content["result"], kind)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise damaged(folder / "result.json") from error
