"""The files of object detection: predicted boxes, true boxes, and the checks of how they are read."""
