"""Labelled tables as summaries and figures. Nothing is computed here."""
