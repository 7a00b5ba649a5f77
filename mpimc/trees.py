"""Dataclasses and named tuples as the nested dicts that a file stores, and back. None is left out."""

import dataclasses
import typing
from types import UnionType
from typing import Any, TypeVar

# Text keys. A value is a Tree, a NumPy array of numbers, or anything that JSON holds.
Tree = dict[str, Any]
T = TypeVar("T")

OTHER_KEYS = {"key": None}  # metadata of a dict that takes the keys which no field has. "key" also renames.


def to_tree(value: Any) -> Any:
    """A list of dataclasses or of arrays becomes a group with the keys 0, 1, ..."""
    if not _has_fields(value):
        return value
    tree: Tree = {}
    for name, key in _keys(type(value)).items():
        item = getattr(value, name)
        if key is None:
            tree |= item
        elif item is not None:
            tree[key] = (
                {str(n): to_tree(x) for n, x in enumerate(item)} if isinstance(item, list) else to_tree(item)
            )
    return tree


def from_tree(kind: type[T], tree: Any) -> T:
    """Of a union of dataclasses it takes the first that has a field for every key."""
    if not isinstance(tree, dict):
        return tree
    options = typing.get_args(kind) if isinstance(kind, UnionType) else (kind,)
    for option in options:
        if typing.get_origin(option) is list:
            return typing.cast(
                T, [from_tree(typing.get_args(option)[0], tree[str(n)]) for n in range(len(tree))]
            )
        if _has_fields(option):
            keys, hints = _keys(option), typing.get_type_hints(option)
            others = {key: item for key, item in tree.items() if key not in keys.values()}
            if not others or None in keys.values():
                fields = {
                    name: from_tree(hints[name], tree[key]) for name, key in keys.items() if key in tree
                }
                return option(**fields, **{name: others for name, key in keys.items() if key is None})
    return typing.cast(T, tree)


def _has_fields(kind: Any) -> bool:
    return dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")


def _keys(kind: Any) -> dict[str, str | None]:
    if hasattr(kind, "_fields"):
        return {name: name for name in kind._fields}
    return {
        field.name: field.metadata.get("key", field.name) for field in dataclasses.fields(kind) if field.init
    }
