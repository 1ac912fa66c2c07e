"""System identification by the prediction-error method, inside a search over model structures.

Read the files in this order. docs/fit.md gives the method. Nothing here knows of `Model`.

- The data: `preprocessing` turns the user's runs into a `record`. `experiment` asks whether the inputs vary
  enough and whether the loop was closed. Without inputs, `free_response` asks where the motion is free.
- The model: a `structure` is a choice of terms from a model set, and of `disturbances`. `specification`
  builds both from the user's arguments, with the `default_library` if they name none.
- First guesses: `vector_fitting` guesses poles and dead times, and `initial_state` the hidden states.
- One fit: `likelihood` runs the Kalman filter, `estimation` maximises the likelihood, and `score` adds the
  `prior`.
- The search: `search` applies the `moves` to the best structure until none helps.
- The result: `selection` chooses how many terms to keep, and fits that model to the whole record.

Then `stability` proves the model's region or imposes one, and `reporting` gives error bars and warnings.
"""
