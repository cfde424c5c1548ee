"""PyTorch modules: exported, scripted, pickled, or weights with their code.

`file` imports no PyTorch, so the main process can check a model with it.
"""
