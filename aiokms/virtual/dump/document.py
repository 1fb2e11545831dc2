"""A dump as JSON, in which every value knows its place."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

from ...errors import InvalidArgumentError
from ..abi import U32_MAX

T = TypeVar("T")

_MOST_ITEMS = 256
_LONGEST_TEXT = 4096
_KINDS = {dict: "an object", list: "a list", str: "text", bool: "true or false"}


class Node:
    """A value in a dump. Each method raises `InvalidArgumentError` if it is of another kind."""

    __slots__ = ("_parent", "_step", "file", "value")

    def __init__(
        self, value: Any, file: str, parent: Node | None = None, step: str | int = ""
    ) -> None:
        self.value = value
        self.file = file
        self._parent = parent
        self._step = step

    @property
    def place(self) -> str:
        """Such as `.modes[1].clock`."""
        if self._parent is None:
            return ""
        if isinstance(self._step, int):
            return f"{self._parent.place}[{self._step}]"
        key = self._step
        return self._parent.place + (
            f".{key}" if key.isidentifier() else f"[{json.dumps(key[:60])}]"
        )

    @property
    def present(self) -> bool:
        return self.value is not None

    def error(self, problem: str) -> InvalidArgumentError:
        return InvalidArgumentError(f"{self.file}{self.place and ' at '}{self.place}: {problem}")

    def _unexpected(self, wanted: str) -> InvalidArgumentError:
        is_container = isinstance(self.value, (dict, list))
        found = _KINDS[type(self.value)] if is_container else json.dumps(self.value)[:40]
        return self.error(f"expected {wanted}, found {found}")

    def _of_kind(self, kind: type) -> Any:
        if not isinstance(self.value, kind):
            raise self._unexpected(_KINDS[kind])
        return self.value

    def _sized(self, kind: type, most: int) -> Any:
        value = self._of_kind(kind) if self.present else kind()
        if len(value) > most:
            raise self.error(f"its length is {len(value)}, and a card's is {most} at most")
        return value

    def get(self, key: str) -> Node:
        """A member that may be missing or null, as may this object."""
        value = None if self.value is None else self._of_kind(dict).get(key)
        return Node(value, self.file, self, key)

    def __getitem__(self, key: str) -> Node:
        try:
            return Node(self.value[key], self.file, self, key)
        except KeyError:
            raise self.error(f'"{key}" is missing') from None
        except TypeError:
            raise self._unexpected(_KINDS[dict]) from None

    def members(self, most: int = _MOST_ITEMS) -> list[tuple[str, Node]]:
        return [(key, self.get(key)) for key in self._sized(dict, most)]

    def items(self, most: int = _MOST_ITEMS) -> list[Node]:
        values = enumerate(self._sized(list, most))
        return [Node(value, self.file, self, index) for index, value in values]

    def number(self, most: int = U32_MAX, *, least: int = 0, default: int | None = None) -> int:
        if default is not None and not self.present:
            return default
        if type(self.value) is not int or not least <= self.value <= most:
            raise self._unexpected(f"a whole number from {least} to {most}")
        return self.value

    def real(self, least: float, most: float) -> float:
        if type(self.value) not in (int, float) or not least <= self.value <= most:
            raise self._unexpected(f"a number from {least} to {most}")
        return float(self.value)

    def choice(self, choices: Collection[str]) -> str:
        if not (isinstance(self.value, str) and self.value in choices):
            raise self._unexpected(f"one of {', '.join(map(json.dumps, choices))}")
        return self.value

    def numbers(self, limits: Mapping[str, int]) -> list[int]:
        """These members, each from 0 to its limit."""
        found = self._of_kind(dict)
        return [
            n if type(n := found.get(key)) is int and 0 <= n <= most else self[key].number(most)
            for key, most in limits.items()
        ]

    def text(self, most: int = _LONGEST_TEXT) -> str:
        return str(self._sized(str, most))

    def reference(self, objects: Mapping[int, object], kind: type[T]) -> T:
        """The object of which this is the id."""
        thing = objects.get(self.number())
        if not isinstance(thing, kind):
            raise self.error(f"the card has no {kind.__name__.lower()} {self.value}")
        return thing

    def flag(self) -> bool:
        return bool(self._of_kind(bool))
