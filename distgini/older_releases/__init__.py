"""All that is kept only to open the folders of older releases. Nothing here describes what is written today.

The first release kept no record of a run's pool, of its shards' layout, or of its files' names. The second
added those and the journal of labels. Neither recorded the rows' digests, the random sample, or the time
beyond its second. A run of either is known by `Run.records_facts` being false.

Elsewhere, an entry that an older release did not write simply has a default, as in `runs/manifest.py`.
"""
