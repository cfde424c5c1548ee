"""What detectors and taggers share in every framework. A *region* is a box in an image or a span of text."""
