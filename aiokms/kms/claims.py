"""Which presenter or lease has the use of which connectors, CRTCs and planes."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from ..errors import InvalidArgumentError
from .properties import KmsObject


class Claims:
    """Change it on the loop only. Any thread may read it, as each change replaces the mapping.

    No call waits. To choose in a thread, choose among what is not `held_by_others`, and then
    `try_reserve` the choice on the loop. If somebody else was quicker, choose again.
    """

    def __init__(self) -> None:
        self._owners: Mapping[KmsObject, object] = {}

    def __contains__(self, obj: KmsObject) -> bool:
        return obj in self._owners

    def held_by(self, owner: object) -> frozenset[KmsObject]:
        return frozenset(obj for obj, holder in self._owners.items() if holder is owner)

    def held_by_others(self, owner: object) -> frozenset[KmsObject]:
        return frozenset(obj for obj, holder in self._owners.items() if holder is not owner)

    def try_reserve(self, owner: object, objects: Collection[KmsObject]) -> bool:
        """Reserve all of them or, if another owner has one, none."""
        if not self.held_by_others(owner).isdisjoint(objects):
            return False
        self._owners = {**self._owners, **dict.fromkeys(objects, owner)}
        return True

    def reserve(self, owner: object, objects: Collection[KmsObject], verb: str = "use") -> None:
        """As `try_reserve`, but raise `InvalidArgumentError` with the names of those in use."""
        if not self.try_reserve(owner, objects):
            others = self.held_by_others(owner)
            taken = ", ".join(str(each) for each in objects if each in others)
            raise InvalidArgumentError(f"cannot {verb} {taken}: in use by a presenter or a lease")

    def release(self, owner: object, objects: Collection[KmsObject] | None = None) -> None:
        """Give back these, or else all that the owner has. Another owner's are left alone."""
        self._owners = {
            obj: holder
            for obj, holder in self._owners.items()
            if holder is not owner or (objects is not None and obj not in objects)
        }
