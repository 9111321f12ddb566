"""Array routines that know nothing of ecology or of this model."""
