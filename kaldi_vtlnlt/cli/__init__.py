"""The command line. A command is a public function: its signature gives the options, and its docstring the help."""
