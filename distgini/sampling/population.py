"""`Population`: rows that are to be put in a random order, before any of them is drawn.

The order follows from hashes of the rows' ids and from a *salt*, which is itself a hash of the rows and the
predictions. So the same rows and model give the same order in any folder, where labels that were drawn from
it can be recognised. A model that was trained on those labels gives an unrelated order.
"""

from dataclasses import dataclass

import numpy as np

from distgini.algorithms import draw_order
from distgini.algorithms.ties import scramble

# Added to each guess, so that confident mistakes are drawn too. Chosen on the image pools of
# benchmarks/margin.py. Recorded orders were drawn with it, so it must not change.
_GUESS_FLOOR = 0.06
_COINCIDENCE = 0.01  # labels that would begin an order this seldom by chance were drawn from it


def draw_weights(guesses: np.ndarray) -> np.ndarray:
    """Return the weights with which rows are drawn: the likelier a mistake, the higher."""
    return np.sqrt(guesses.astype(np.float64) + _GUESS_FLOOR)


def number_values(values: np.ndarray) -> np.ndarray:
    """Number the distinct values from 0, and return each value's number."""
    return np.unique(values, return_inverse=True)[1]


@dataclass(frozen=True)
class Population:
    """The rows, as (n,) arrays."""

    id_hashes: np.ndarray  # seeded hashes of their ids
    digests: np.ndarray  # hashes of their content, or 0 where that is not known
    predictions: np.ndarray  # any integers that are equal where the predictions are
    guesses: np.ndarray  # of the value that a label will reveal, from 0 to 1, made without any label

    def __len__(self) -> int:
        return len(self.id_hashes)

    def salt(self) -> int:
        """Hash the rows and their predictions, whatever the order of the rows and of the classes."""
        # A prediction is known by the largest id hash among its rows, which no order of the classes changes.
        codes = number_values(self.predictions)
        class_keys = np.zeros(codes.max(initial=0) + 1, np.uint64)
        np.maximum.at(class_keys, codes, self.id_hashes)
        row_hashes = scramble(scramble(self.id_hashes ^ self.digests) ^ class_keys[codes])
        return int(np.bitwise_xor.reduce(row_hashes))

    def order(self, salt: int) -> np.ndarray:
        """Return the indexes of all rows, in the order in which they are drawn."""
        return draw_order.random_order(self.id_hashes ^ np.uint64(salt), draw_weights(self.guesses))

    def recognise_draws(self, order: np.ndarray, is_labelled: np.ndarray) -> np.ndarray:
        """Return the start of the order if the labels plainly came from it, and else no row."""
        weights = draw_weights(self.guesses)
        chance = weights[is_labelled].sum() / weights.sum() if is_labelled.any() else 0
        if not 0 < chance < draw_order.SHARE_LABELLED_IN_ORDER:
            return order[:0]
        if draw_order.evidence_of_sampling(is_labelled[order], chance) <= -np.log(_COINCIDENCE):
            return order[:0]
        return order[: draw_order.sample_size(is_labelled[order])]
