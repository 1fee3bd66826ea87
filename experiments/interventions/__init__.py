"""Seasons, lockdowns and age groups. Each module is a script; docs/interventions.md lists them."""
