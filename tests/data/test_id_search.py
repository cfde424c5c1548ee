"""Finding the ids of many files with one pass over the pool's."""

import pyarrow as pa
import pyarrow.compute as pc
import pytest

from distgini.algorithms.ties import tie_keys
from distgini.data.id_search import IdSearch


class Pool:
    ids = pa.array(["a", "b", "B", "C"])
    passes = 0

    def __len__(self):
        return len(self.ids)

    def text(self, role, rows):
        self.passes += 1
        return self.ids.take(rows)

    def tie_keys(self, rows, seed):
        return tie_keys(self.ids.take(rows), seed)


@pytest.mark.parametrize("has_stored_hashes", [False, True])
def test_expected_ids_take_one_pass_for_each_spelling_and_others_are_still_found(has_stored_hashes):
    pool = Pool()
    search = IdSearch(pool, has_stored_hashes)
    files = [pa.array(["b", "x", "b"]), pa.array(["c", "a"])]
    search.expect(files)
    assert [search.find(ids).tolist() for ids in files] == [[1, -1, 1], [-1, 0]]
    assert [search.find(ids, pc.utf8_lower).tolist() for ids in files] == [[-1, -1, -1], [3, 0]]
    assert pool.passes == 2
    assert search.find(pa.array(["a", "C"])).tolist() == [0, 3]
