"""Any layout of a corpus, read as a list of `Utterance`: the rows of utterances.csv."""
