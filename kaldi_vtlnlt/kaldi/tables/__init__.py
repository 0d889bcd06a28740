"""Tables and streams: specifiers, archives, scp files, pipes, the values in them, and option files."""
