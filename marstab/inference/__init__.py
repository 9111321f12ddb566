"""Bootstrap, intervals, tests, profiles, selection and diagnostics."""
