"""Choosing the classes of a detector, and the numbers by which its predictions name them.

The names come from --classes, else from the model, else from the truth, else from an earlier run or the
labels. Of the numberings that may be meant, the likeliest is kept unless the true boxes speak for another.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from distgini.core import console
from distgini.core.errors import InputError, format_list
from distgini.data.boxes import numbering as numberings
from distgini.data.boxes.annotations import FileClasses
from distgini.data.boxes.evidence import Votes, is_far_more
from distgini.data.boxes.numbering import Numbering
from distgini.tasks.classes import normalize_name

_FEWEST_VOTES = 10  # for a share of them to mean anything
_NEARLY_ALL = 0.8
_CLEARLY_MORE_VOTES = 3


@dataclass(frozen=True)
class Clues:
    subject: str  # the predictions' file or the model, for messages
    seen: set[int]  # the numbers that the predictions have
    usual_first: int  # in the format of their file
    given_names: tuple[str, ...]  # --classes
    given_first: int | None  # --first-class
    declared: FileClasses | None  # by the model or the predictions' file. It may have ids and no names.
    reference: FileClasses | None  # of the truth, or else of a file of labels
    reference_name: str
    is_truth: bool  # whether the reference is the truth
    votes: Votes  # of the predictions on the reference's boxes
    earlier: Numbering | None

    @property
    def declares_names(self) -> bool:
        return bool(self.declared and self.declared.names)

    @property
    def firsts(self) -> list[int]:
        """The numbers that the first class may have."""
        return [self.usual_first, 1 - self.usual_first] if self.given_first is None else [self.given_first]

    def n_agreeing(self, numbering: Numbering) -> int:
        """Return how many boxes have the class of the true object that they lie on, under a numbering."""
        if self.reference is None:
            return 0
        true_indexes, index_of_number = numbering.indexes_of(self.reference), numbering.index_of_number
        return sum(
            count
            for (number, true_class), count in self.votes.items()
            if index_of_number.get(number) == true_indexes[true_class]
        )


class NumberingChoice(NamedTuple):
    numbering: Numbering
    reason: str  # what it was checked against, for people


def _plain(names: Sequence[str]) -> list[str]:
    return list(map(normalize_name, names))


def _of_named_boxes(clues: Clues, own_names: tuple[str, ...]) -> Numbering:
    """Put classes that the predictions only name, and so number in alphabetical order, in a lasting order."""
    reference = clues.reference
    reference_names = reference.names if reference and reference.are_ordered else ()
    given = numberings.without_gaps(clues.given_names)
    titles = given or reference_names or (clues.earlier.titles if clues.earlier else ())
    if not clues.given_names:
        titles = numberings.counted_from(0, titles).with_further(own_names).titles
    number_of = {name: number for number, name in enumerate(_plain(own_names))}
    numbers = [number_of.get(name, len(own_names) + index) for index, name in enumerate(_plain(titles))]
    return Numbering(titles, tuple(numbers), numberings.BY_NAME)


def _as_declared(clues: Clues, declared: FileClasses) -> Numbering:
    if not declared.ids:
        return _of_named_boxes(clues, declared.names)
    names, given = declared.names, numberings.without_gaps(clues.given_names)
    if given and len(given) != len(names):
        raise InputError(
            f"--classes names {len(given)} classes, but {clues.subject} has the {len(names)} classes "
            f"{format_list(names)}. Leave it out, or give a name for each."
        )
    if given and set(_plain(given)) == set(_plain(names)) and _plain(given) != _plain(names):
        raise InputError(
            f"--classes has the order {format_list(given)}, but {clues.subject} has {format_list(names)}. "
            "Leave --classes out, or give that order."
        )
    if clues.given_first not in (None, declared.ids[0]):
        return numberings.counted_from(clues.given_first or 0, given or names)
    return Numbering(given or names, declared.ids, f"as {clues.subject} declares")


def _may_skip_first_category(clues: Clues, ids: tuple[int, ...]) -> bool:
    """Roboflow's category 0 only names the data set, and a YOLO model counts the others from 0."""
    is_first_used = any(true_class == 0 for _, true_class in clues.votes)
    fits = ids == tuple(range(len(ids))) and 0 in clues.seen and ids[-1] not in clues.seen
    return clues.is_truth and clues.given_first is None and fits and not is_first_used


def _by_ids_of_reference(clues: Clues, names: tuple[str, ...]) -> list[Numbering]:
    """Return the numberings by a COCO file's ids, or by names that are numbers, if there are any."""
    reference = clues.reference
    ids = reference.ids if reference else ()
    if reference and ids and set(_plain(reference.names)) <= set(_plain(names)):
        shift = 0 if clues.given_first is None else clues.given_first - ids[0]
        description = f"by the ids in {clues.reference_name}" + (f", moved by {shift}" if shift else "")
        by_ids = Numbering(reference.names, tuple(number + shift for number in ids), description)
        if not _may_skip_first_category(clues, ids):
            return [by_ids.with_further(names)]
        description = f"from 0, without the first category in {clues.reference_name}"
        without_first = Numbering(reference.names, (ids[-1], *ids[:-1]), description)
        return [by_ids.with_further(names), without_first.with_further(names)]
    numbers = tuple(int(name) for name in names if numberings.is_number(name))
    if len(set(numbers)) == len(names) and clues.given_first is None:
        return [Numbering(names, numbers, "as they are named")]
    return []


def _with_names(clues: Clues, names: tuple[str, ...]) -> list[Numbering]:
    declared, reference = clues.declared, clues.reference
    has_gaps = names != numberings.without_gaps(names)
    if names == clues.given_names and has_gaps:  # so each name stands at its number
        return [numberings.counted_from(first, names) for first in sorted(clues.firsts)]
    as_declared = []
    if declared and len(declared.ids) == len(names) and clues.given_first is None:
        as_declared = [Numbering(names, declared.ids, f"as {clues.subject} declares")]
    by_ids, by_position = _by_ids_of_reference(clues, names), numberings.of_names(names, clues.firsts)
    has_own_order = clues.given_names and reference and _plain(names) != _plain(reference.names)
    return as_declared + (by_position + by_ids if has_own_order else by_ids + by_position)


def _without_names(clues: Clues) -> list[Numbering]:
    reference = clues.reference
    numbers = set(clues.seen)
    numbers.update(
        clues.earlier.numbers if clues.earlier else (), clues.declared.ids if clues.declared else ()
    )
    numbers.update(map(int, reference.names if reference else ()))
    n_by_position = reference.count if reference and not reference.names else 0
    return numberings.without_names(numbers, clues.firsts, n_by_position)


def _candidates(clues: Clues) -> list[Numbering]:
    """Return the numberings that may be meant, the likeliest first."""
    reference, earlier = clues.reference, clues.earlier
    if clues.declared and clues.declares_names:
        return [_as_declared(clues, clues.declared)]
    if clues.given_names:
        if not numberings.without_gaps(clues.given_names):
            raise InputError("--classes names no class, but only gaps.")
        return _with_names(clues, clues.given_names)
    names = reference.names if reference else ()
    has_real_names = not all(map(numberings.is_number, names))
    if earlier and earlier.is_named and not (clues.is_truth and has_real_names):
        has_new_names = any(earlier.index_of_name(name) is None for name in names)
        others = _with_names(clues, names if has_new_names else earlier.titles)
        return [earlier, *others] if clues.given_first in (None, min(earlier.numbers)) else others
    if has_real_names or (names and reference and reference.are_ordered and clues.is_truth):
        return _with_names(clues, names)
    # Labels for classes without names have their numbers instead, and need not have them all.
    listed = _with_names(clues, names) if names and reference and reference.are_ordered else []
    return listed + _without_names(clues)


def _continues(numbering: Numbering, earlier: Numbering | None) -> bool:
    """Return whether a numbering means the same as an earlier run's."""
    if earlier is None or not (earlier.is_named and numbering.is_named):
        return earlier is None or min(earlier.numbers) == min(numbering.numbers)
    number_of = dict(zip(_plain(earlier.titles), earlier.numbers, strict=True))
    pairs = zip(_plain(numbering.titles), numbering.numbers, strict=True)
    return all(number_of.get(title, number) == number for title, number in pairs)


def _has_same_classes(one: Numbering, other: Numbering) -> bool:
    return set(zip(one.numbers, one.titles, strict=True)) == set(
        zip(other.numbers, other.titles, strict=True)
    )


def _fitted(clues: Clues) -> Numbering | None:
    """Give each number the name that its boxes mostly lie on, for a truth that lists no classes in order."""
    reference = clues.reference
    is_overruled = clues.given_names or clues.given_first is not None or clues.declares_names
    if reference is None or reference.are_ordered or is_overruled:
        return None
    if all(map(numberings.is_number, reference.names)) and not clues.is_truth:
        return None
    name_of: dict[int, str] = {}
    for (number, true_class), _ in clues.votes.most_common():
        if number not in name_of and reference.names[true_class] not in name_of.values():
            name_of[number] = reference.names[true_class]
    if not name_of:
        return None
    other_numbers, other_names = clues.seen - name_of.keys(), set(reference.names) - set(name_of.values())
    if len(other_numbers) == len(other_names) == 1:
        name_of[other_numbers.pop()] = other_names.pop()
    numbers = tuple(sorted(name_of))
    return Numbering(tuple(name_of[number] for number in numbers), numbers, "as their boxes match true ones")


def _is_stated(clues: Clues, numbering: Numbering) -> bool:
    """Return whether a numbering rests on more than habit: on COCO's ids, an earlier run or --first-class."""
    ids = clues.reference.ids if clues.reference else ()
    is_by_ids = bool(ids) and numbering.numbers[: len(ids)] == ids
    return is_by_ids or clues.earlier is not None or clues.given_first is not None


def _warn_if_guessed(clues: Clues, chosen: Numbering, possible: list[Numbering]) -> None:
    is_settled = clues.votes or clues.declares_names or _is_stated(clues, chosen)
    has_rival = any(one.numbers != chosen.numbers for one in possible)
    if has_rival and chosen.is_named and clues.seen and not is_settled:
        console.warn(
            f"{clues.subject}: nothing tells how its classes are numbered. They are taken to count "
            f"{chosen.description} ({chosen.list_pairs(2)}). If they do not, pass --first-class."
        )


def _choose_among(clues: Clues, candidates: list[Numbering]) -> Numbering:
    def lacks_a_number(numbering: Numbering) -> bool:
        return not clues.seen <= set(numbering.numbers)

    ordered = sorted(candidates, key=lambda one: (lacks_a_number(one), not _continues(one, clues.earlier)))
    best = max(ordered, key=clues.n_agreeing)
    n_best, n_usual = clues.n_agreeing(best), clues.n_agreeing(ordered[0])
    is_guess_refuted = (
        n_best and not n_usual and not lacks_a_number(best) and not _is_stated(clues, ordered[0])
    )
    chosen = best if is_guess_refuted or is_far_more(n_best, n_usual) else ordered[0]
    fitted = _fitted(clues)
    fits_better = fitted and clues.n_agreeing(fitted) >= clues.n_agreeing(chosen) + _CLEARLY_MORE_VOTES
    if fitted and (fits_better or lacks_a_number(chosen)):
        finding = (
            f"{clues.reference_name}: does not list its classes in order. The boxes that match suggest "
            f"{fitted.list_pairs()}."
        )
        if not lacks_a_number(fitted):
            console.warn(f"{finding} To be sure, pass them in order as --classes.")
            return fitted
        if is_far_more(clues.n_agreeing(fitted), clues.n_agreeing(chosen)):
            raise InputError(f"{finding} The predictions have further ones. Pass all in order as --classes.")
    _warn_if_guessed(clues, chosen, [one for one in ordered if not lacks_a_number(one)])
    return chosen


def _warn_about_misfits(clues: Clues, numbering: Numbering) -> None:
    """Warn of the class numbers whose boxes nearly all lie on true objects of one other class."""
    assert clues.reference
    true_indexes, totals = numbering.indexes_of(clues.reference), Counter[int]()
    for (number, _), count in clues.votes.items():
        totals[number] += count
    misfits = [
        f"{numbering.titles[numbering.index_of_number[number]]!r} (number {number}) on "
        f"{clues.reference.title(true_class)}"
        for (number, true_class), count in clues.votes.most_common()
        if count >= max(_FEWEST_VOTES, _NEARLY_ALL * totals[number])
        and numbering.index_of_number.get(number, true_indexes[true_class]) != true_indexes[true_class]
    ]
    n_votes, n_agreeing = clues.votes.total(), clues.n_agreeing(numbering)
    if misfits or (n_votes >= _FEWEST_VOTES and 2 * n_agreeing < n_votes):
        examples = f": {format_list(misfits, 4)}" if misfits else ""
        console.warn(
            f"{clues.subject}: boxes lie on objects that have another class in {clues.reference_name}"
            f"{examples}. Check the order of --classes, and --first-class."
        )


def choose(clues: Clues) -> NumberingChoice:
    """The numbering may lack some of the numbers that were seen, if no likely one has them all."""
    candidates, earlier, reference = _candidates(clues), clues.earlier, clues.reference
    if reference and not reference.names and clues.declares_names:
        candidates = candidates[0].orders_for(reference.count)
    if earlier and clues.declares_names and _has_same_classes(candidates[0], earlier):
        candidates.insert(0, candidates[0].beginning_with(earlier.numbers))
    chosen = _choose_among(clues, candidates)
    has_changed = earlier and earlier.is_named and chosen.is_named and not _continues(chosen, earlier)
    if has_changed and not clues.declares_names:
        console.warn(
            f"{clues.subject}: its classes are numbered {chosen.description}, which differs from the last "
            "run. If the model numbers them as before, check --classes and --first-class."
        )
    if chosen is earlier:
        chosen = replace(chosen, description="as in the last run")
    reasons = ["by --first-class"] if clues.given_first is not None else []
    if clues.votes:
        _warn_about_misfits(clues, chosen)
        reasons.append(
            f"{clues.n_agreeing(chosen):,} of {clues.votes.total():,} boxes on an object have its class"
        )
    return NumberingChoice(chosen, "; ".join(reasons))
