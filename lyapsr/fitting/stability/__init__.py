"""The step after the search: which of the ranked fits is stable, and what can be proved of it."""
