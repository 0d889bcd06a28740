"""Data directories: speakers, utterances, features, audio and transcripts."""
