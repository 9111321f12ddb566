"""Estimators that shrink the effects between species towards zero."""
