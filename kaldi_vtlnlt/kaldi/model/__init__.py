"""Models and the directories that hold them: GMMs, transitions, graphs, lang and experiment directories."""
