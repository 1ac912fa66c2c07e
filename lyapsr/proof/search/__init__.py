"""Guesses at equilibria, V, levels and counterexamples. Nothing here is trusted: `proof.check` decides."""
