"""Files in, files out: the public functions behind the commands."""
