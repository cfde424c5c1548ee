"""From users' files to rows with stable ids.

Every format opens as named arrays (`formats`), and `schema` decides which are the data, the labels and the
ids. `dataset` joins the files, and cuts them into the chunks that workers read.
"""
