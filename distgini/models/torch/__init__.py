"""PyTorch modules: exported, scripted, pickled, or weights with their code.

Only `file` runs in the driver.
"""
