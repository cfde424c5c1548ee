"""What every model shares that is simply called, be it a classifier, a detector or a tagger."""

from distgini.models.base import Model


class Called(Model):
    """It chooses its own device, and takes batches of any length."""

    pads_batches = False

    def is_out_of_memory(self, error: Exception) -> bool:
        # PyTorch's and TensorFlow's errors are known by name, so that neither has to be imported.
        is_from_framework = type(error).__name__ in ("OutOfMemoryError", "ResourceExhaustedError")
        return is_from_framework or isinstance(error, MemoryError)

    def device(self) -> str:
        return "CPU"
