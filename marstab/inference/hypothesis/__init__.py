"""Tests of effects, of nested models and of reactivity."""
