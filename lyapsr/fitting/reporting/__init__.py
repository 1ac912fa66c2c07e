"""What the report of a fit says.

`uncertainty` has the error bars and the noise model, and `alternatives` the other models that are worth
showing. `diagnostics` words the remarks and the warnings.
"""
