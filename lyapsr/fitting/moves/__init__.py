"""The moves of the search. Each is a function from the best candidate so far to guesses at better ones."""
