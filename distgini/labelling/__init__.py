"""The server behind `distgini label`, and its page."""
