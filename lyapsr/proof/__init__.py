"""Proofs of the Lyapunov conditions and of regions of attraction. docs/proof.md gives the argument."""
