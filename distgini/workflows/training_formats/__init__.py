"""The files from which trainers read boxes and spans: COCO and YOLO, CoNLL and JSON Lines."""
