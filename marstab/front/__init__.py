"""What `MAR1` and `MAR1Results` are made of, one concern to a file."""
