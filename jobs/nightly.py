#!/usr/bin/env python3
"""`distgini nightly` as a script for `ray job submit`. It takes the same options and settings file."""

from distgini.cli import main

if __name__ == "__main__":
    main("nightly")
