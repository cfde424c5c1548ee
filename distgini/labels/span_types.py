"""Matching the types and tags that labels name to those of a model, with the help of --types."""

from collections.abc import Callable, Sequence
from typing import NoReturn

from distgini.core.errors import InputError, format_list
from distgini.tasks.classes import Classes, normalize_name
from distgini.tasks.tags import OUTSIDE, split_tag, types_of

LEFT_OUT = -1  # in place of a class: the spans of this type do not count


class Types:
    """The model's types, followed by any that --types adds, and the other names that it gives them."""

    def __init__(self, tags: Sequence[str], pairs: Sequence[str]) -> None:
        """`pairs` are like person=PER, product=O, or 3=B-LOC for a tag that a file gives as a number."""
        self.tags = tuple(tags)
        self._new_names: dict[str, str] = {}
        self.tags_by_number: dict[str, str] = {}
        for pair in pairs:
            old, _, new = (part.strip() for part in pair.partition("="))
            if not old or not new:
                raise InputError(f"--types has {pair!r}, but it takes pairs such as person=PER,product=O.")
            if old.isdecimal() and split_tag(new):
                self.tags_by_number[normalize_name(old)] = new
            if not old.isdecimal() or new == OUTSIDE or not split_tag(new):
                self._new_names[normalize_name(old)] = new

        self.own = types_of(tags)
        known = {normalize_name(name) for name in self.own}
        targets = (name for name in self._new_names.values() if name != OUTSIDE)
        added = {normalize_name(name): name for name in targets if normalize_name(name) not in known}
        self.added = tuple(added.values())
        self.classes = Classes(len(self.own) + len(self.added), self.own + self.added)

    def tag_of_number(self, number: str) -> str | None:
        """Return the tag that --types gives a number. If it numbers none, the model's order counts."""
        if self.tags_by_number:
            return self.tags_by_number.get(normalize_name(number), OUTSIDE if int(number) == 0 else None)
        return self.tags[int(number)] if int(number) < len(self.tags) else None

    def _index_of(self, name: str) -> int | None:
        name = self._new_names.get(normalize_name(name), name)
        return LEFT_OUT if name == OUTSIDE else self.classes.index_of_name(name)

    def _suggest(self, name: str) -> str:
        """Return the model's type that begins like this one, as PER does like person, or else O."""
        alike = [own for own in self.own if own[:3].lower() == name[:3].lower()]
        return alike[0] if len(alike) == 1 else OUTSIDE

    def _refuse(self, unknown: list[str], where: str) -> NoReturn:
        others = f" It lacks {format_list(map(repr, unknown[1:]))} too." if len(unknown) > 1 else ""
        pairs = ",".join(f"{name}={self._suggest(name)}" for name in unknown)
        raise InputError(
            f"{where} has a span of the type {unknown[0]!r}, but the model's types are "
            f"{format_list(self.own)}.{others} Say what each is with --types, as in {pairs!r}. O leaves a "
            f"type out, and {unknown[0]}={unknown[0]} counts its spans as missed."
        )

    def indexes(self, names: Sequence[str], where_first: Callable[[int], str]) -> list[int]:
        """Return the class of each type, or LEFT_OUT. `where_first` names a place by a type's index."""
        indexes = [self._index_of(name) for name in names]
        if None in indexes:
            unknown = [name for name, index in zip(names, indexes, strict=True) if index is None]
            self._refuse(unknown, where_first(indexes.index(None)))
        return [index for index in indexes if index is not None]
