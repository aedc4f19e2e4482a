"""Slot after slot: the feedback as it is sent, episodes, and the tracker's classical rivals."""
