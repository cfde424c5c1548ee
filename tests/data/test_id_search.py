"""Finding the ids of many files with one pass over the pool's."""

import pyarrow as pa
import pyarrow.compute as pc

from distgini.data.id_search import IdSearch


def test_expected_ids_are_found_in_one_pass_for_each_spelling_and_others_still_are_found():
    pool_ids, passes = pa.array(["a", "b", "B", "C"]), []

    def read_text(role, rows):
        passes.append(role)
        return pool_ids.take(rows)

    search = IdSearch(len(pool_ids), read_text)
    files = [pa.array(["b", "x", "b"]), pa.array(["c", "a"])]
    search.expect(files)
    assert [search.find(ids).tolist() for ids in files] == [[1, -1, 1], [-1, 0]]
    assert [search.find(ids, pc.utf8_lower).tolist() for ids in files] == [[-1, -1, -1], [3, 0]]
    assert len(passes) == 2
    assert search.find(pa.array(["a", "C"])).tolist() == [0, 3]
