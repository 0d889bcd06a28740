"""`adapt` for Montreal Forced Aligner: its model and dictionary in, and a model that it loads out."""
