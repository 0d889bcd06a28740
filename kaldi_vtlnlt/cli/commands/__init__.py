"""Each module has the help text of a command, and the `FUNCTION` that it calls."""
