"""Telling versions such as 2.1 and 2.10, which look like numbers, from quantities."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from distgini.core import console
from distgini.data.schema import names

_VERSION_WORDS = {"version", "versions", "ver", "release", "build", "firmware", "revision", "rev", "sdk"}
_MOST_VERSIONS = 200  # a column with more values is a quantity, unless its title says otherwise
_ROWS_LOOKED_AT = 5000
_ENDS_IN_ZERO = r"\.\d*[1-9]0+$"  # 2.10, but not 2.0
_MONTH = r"^(19|20)\d\d\.(0[1-9]|1[0-2])$"  # 2024.10


def _two_spellings_of_a_number(spellings: list[str]) -> tuple[str, str] | None:
    """Return two cells that would become one number, such as 2.1 and 2.10. 2 and 2.0 are one anyway."""
    seen: dict[float, str] = {}
    for spelling in spellings:
        other = seen.setdefault(float(spelling), spelling)
        if re.sub(r"\.0*$", "", other) != re.sub(r"\.0*$", "", spelling):
            return other, spelling
    return None


def _has_telling_zeros(spellings: list[str]) -> bool:
    """Return whether some decimals end in 0, though they are not all padded to one length as prices are."""
    n_decimals = {len(spelling.partition(".")[2]) for spelling in spellings if "." in spelling}
    return len(n_decimals) > 1 and any(re.search(_ENDS_IN_ZERO, spelling) for spelling in spellings)


def are_versions(cells: pa.Array, name: str, file: object) -> bool:
    """Return whether a column of text that could be read as decimals would lose its meaning by that."""
    is_titled_so = bool(_VERSION_WORDS & set(names.words(name)))
    if not is_titled_so and pc.count_distinct(cells[:_ROWS_LOOKED_AT]).as_py() > _MOST_VERSIONS:
        return False
    distinct = cells.unique().drop_null()
    is_decimal = pc.match_substring_regex(distinct, r"^\d+(\.\d*|[eE]\d+)?$")
    spellings = distinct.filter(is_decimal).to_pylist()
    if not spellings:
        return False
    if is_titled_so or all(re.match(_MONTH, spelling) for spelling in spellings):
        # Whole numbers with gaps are often written as 1.0 and 2.0, and lose nothing as numbers.
        return not all(float(spelling).is_integer() for spelling in spellings)
    if len(distinct) > _MOST_VERSIONS:
        return False
    pair = _two_spellings_of_a_number(spellings)
    if pair:
        console.say(f"{file}: the column {name!r} is read as text, to keep {pair[0]} and {pair[1]} apart.")
    return pair is not None or _has_telling_zeros(spellings)
