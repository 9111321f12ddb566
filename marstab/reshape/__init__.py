"""Field tables to one row for each visit. Nothing here knows of a model."""
