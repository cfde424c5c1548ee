"""From users' files to rows with stable ids.

Every format opens as named arrays (`formats`), from which `source` picks the data, the labels and the ids.
`pool` joins sources, and cuts them into the pieces that workers read.
"""
