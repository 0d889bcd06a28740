"""The command line: one thin module for each command, which names the public function behind it."""
