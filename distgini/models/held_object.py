"""A model that the caller holds in memory, in the form in which it travels to a worker."""

from dataclasses import dataclass, field
from typing import Any

import cloudpickle

from distgini.core.errors import InputError, one_line


@dataclass
class HeldObject:
    """An object and its pickle. A worker gets only the pickle, and so works on a copy."""

    name: str
    digest: str  # a hash of its state and code, for cache keys
    pickled: bytes | None = field(repr=False)  # None if the object cannot be pickled
    is_original: bool = True  # the caller's own object, which must be left as it is
    _content: tuple[Any, Any] | None = field(default=None, repr=False)

    @property
    def content(self) -> tuple[Any, Any]:
        """The model and the `InputStyle` of its inputs. A worker unpickles them on first use."""
        if self._content is None:
            try:
                self._content = cloudpickle.loads(self.pickled)
            except Exception as error:
                raise InputError(
                    f"{self.name}: a worker cannot rebuild it ({one_line(error)}). "
                    "Pass workers=1 to run it in this process."
                ) from error
        return self._content

    def __reduce__(self) -> tuple[Any, ...]:
        # Only the pickle travels, and what arrives is no longer the original.
        return HeldObject, (self.name, self.digest, self.pickled, False)
