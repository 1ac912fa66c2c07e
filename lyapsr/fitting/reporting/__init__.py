"""What the report of a fit says.

`uncertainty` has the error bars and the noise model, and `rivals` the other terms that fit about as well. The
remarks come from `findings`, the warnings from `diagnostics` and `contradictions`, and both from `stability`.
"""
