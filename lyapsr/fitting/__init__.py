"""System identification by the prediction-error method, inside a search over model structures.

Read the files in this order. docs/fit.md gives the method. Nothing here knows of `Model`.

- The data: `preprocessing` turns the user's runs into a `record`.
- The model: a `structure` chooses terms from a model set, and adds `disturbances`.
- One fit: `kalman` gives a structure's likelihood, `estimation` maximises it, and `score` adds the `prior`.
- The search: `search` applies the `moves` to the best structure until none helps.
- The result: `selection` picks the winner, and `refinement` fits it to the whole record.

Then come `stability` and `reporting`.
"""
