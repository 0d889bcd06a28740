"""Errors, text files, atomic outputs and parallel jobs: nothing here knows about speech."""
