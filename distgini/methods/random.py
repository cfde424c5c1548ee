"""random: the order of the rows' tie keys, which are seeded hashes of their ids, as a score from 0 to 1."""

from distgini.methods.base import MethodInput, Scores


def random(inputs: MethodInput) -> Scores:
    pool = inputs.pool
    ties_by_shard = map(pool.shard_ties, range(len(pool.shards)))
    return Scores({"score": 1 - ties / 2.0**64} for ties in ties_by_shard)  # a tie key is a 64-bit hash
