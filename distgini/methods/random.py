"""random: the tie order itself, as a score between 0 and 1."""

from distgini.methods.base import MethodInput, Scores


def random(inputs: MethodInput) -> Scores:
    pool = inputs.pool
    return Scores({"score": 1 - pool.shard_ties(shard) / 2.0**64} for shard in range(len(pool.shards)))
