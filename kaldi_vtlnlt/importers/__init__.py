"""Reading a corpus in any layout as a list of `Utterance`, which are the rows of utterances.csv."""
