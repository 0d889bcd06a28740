"""The command line. Each command is a public function, whose signature and docstring give the options and --help."""
