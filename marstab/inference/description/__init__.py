"""A fit as labelled tables, a summary and figures."""
