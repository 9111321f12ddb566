"""A fit as sentences, and as tables for a summary or a paper."""
