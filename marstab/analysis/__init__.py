"""A whole analysis of one model: its steps, one screen of text, and a report with figures."""
