"""From users' files to rows with stable ids.

Every format opens as named arrays (`formats`), from which `source` picks the data, the labels and the ids.
`dataset` joins sources, and cuts them into the chunks that workers read.
"""
