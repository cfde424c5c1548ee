"""The steps that workflows share: open the inputs, compute the columns, rank."""
