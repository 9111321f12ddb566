"""A fit as labelled tables, figures and printed summaries."""
