"""The functions that implement the commands, with one module for each command or family of commands."""
