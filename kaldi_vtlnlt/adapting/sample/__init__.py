"""The part of the speech that is listened to: its pieces, and what their sound shows."""
