"""The fit to trajectories: one statistical model, and one search over its structures.

`record` has the data. A `structure` joins a form of the equations to its `disturbances`. `kalman` gives its
likelihood, `estimation` maximises that, and `score` compares structures. `search` tries the `moves`,
`size` keeps the terms that matter in a simulation, and `refinement` fits them to the whole record.
`shortlist` joins these steps. Then come `stability` and `reporting`.
docs/fit.md gives the method. Nothing here knows of `Model`.
"""
