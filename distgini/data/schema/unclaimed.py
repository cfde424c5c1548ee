"""The columns of a file while their roles, such as id, label or data, are being decided."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from distgini.core.errors import InputError, did_you_mean, format_list, format_shape
from distgini.data.arrays import Array
from distgini.data.schema import names
from distgini.data.schema.column import Column


class UnclaimedColumns(dict[str, Column]):
    """A file's columns that have no role yet, by name. Each decision removes those that it claims."""

    def __init__(self, file: object, arrays: dict[str, Array]) -> None:
        if not arrays:
            raise InputError(f"{file}: has no array of numbers or images to read.")
        super().__init__({name: Column(name, array) for name, array in arrays.items()})
        self.file = file
        self.all = list(self.values())  # in the file's order, and including those that get claimed

    @property
    def inventory(self) -> str:
        """Every column with its shape, for an error message."""
        return format_list(
            f"{column.name or 'one array'} ({format_shape(column.array.shape)})" for column in self.all
        )

    def named(self, name: str | None) -> Column | None:
        """Return the column of this name, in any letter case, or None if there is none."""
        if name is None:
            return None
        if name in self:
            return self[name]
        return next((column for column in self.values() if column.name.lower() == name.lower()), None)

    def matching(self, patterns: Sequence[str]) -> list[Column]:
        """Return the columns that the names or glob patterns select, in the order of the patterns."""
        selected: dict[str, Column] = {}
        for pattern in patterns:
            exact = self.named(pattern)
            if exact is not None:
                matches = [exact]
            else:
                matches = [column for column in self.values() if fnmatchcase(column.name, pattern)]
            if not matches:
                suggestion = did_you_mean(pattern, self)
                raise InputError(f"{self.file}: has no {pattern!r}.{suggestion} It holds {self.inventory}.")
            selected.update((column.name, column) for column in matches)
        return list(selected.values())

    def with_role(self, role: str, split: str | None = None) -> list[Column]:
        """Return the columns whose names suggest a role, the likeliest first.

        With a `split`, such as "test" or "" for none, only columns of that split are returned.
        """
        columns = [column for column in self.values() if column.role == role]
        if split is not None:
            columns = [column for column in columns if names.split(column.name) == split]
        return sorted(columns, key=lambda column: names.precedence(column.name))

    def first_with_role(self, role: str, split: str | None = None) -> Column | None:
        return next(iter(self.with_role(role, split)), None)

    def claim(self, column: Column | None) -> str | None:
        """Remove a column that has got its role, and return its name. None is passed through."""
        if column is None:
            return None
        del self[column.name]
        return column.name

    def ambiguity_error(self, candidates: Sequence[Column], what: str) -> InputError:
        held = format_list(f"{column.name} ({format_shape(column.array.shape)})" for column in candidates)
        return InputError(
            f"{self.file}: several arrays could be the {what}: {held}. "
            f"Name one, as in {self.file}::{candidates[0].name}"
        )
