"""Pickling of the objects that results return, as built-in values with a format number."""

from typing import Any, ClassVar

from ..data.tables.packing import pack, unpack


class Stored:
    """A picklable object. A change to its state needs a new `_FORMAT`, and `_restore` must still read old ones."""

    _FORMAT: ClassVar[int]  # the version of the state that is written
    _FIRST_PACKED: ClassVar[int] = 2  # the first format that `pack` wrote; earlier ones hold NumPy or pandas objects
    _KEPT: ClassVar[tuple[str, ...]]  # the attributes that are stored, whose names are the keys

    def _state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._KEPT}

    def _restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": self._FORMAT} | {key: pack(value) for key, value in self._state().items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        number = state.get("format", 1)  # the first had no number
        if number > self._FORMAT:
            kind = type(self).__name__
            raise ValueError(f"this {kind} was stored by a later esndist (format {number}). Upgrade esndist.")
        packed = number >= self._FIRST_PACKED
        self._restore({key: unpack(value) if packed else value for key, value in state.items() if key != "format"})
