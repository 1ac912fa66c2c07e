"""`make demo`: learn a model from noisy simulated data, print it, and save a figure."""

from . import fit, plots, systems
from .model.summary import equation_lines

# The standard deviation of the noise on each state, in the states' own units.
_NOISE = 0.03
_FIGURE = "demo.png"


def main() -> None:
    """Run the demonstration on the oscillator of Li and Mitrai's paper."""
    system = systems.OSCILLATOR
    data = systems.generate(system, noise=_NOISE)
    print(f"Simulated {len(data.samples)} samples of this system, and added noise of {_NOISE}:")
    print(*equation_lines(system.states, system.f), sep="\n")
    print("\nLearned from the samples alone:", flush=True)
    model = fit(data.x[0], data.t[0])
    print(model.summary())
    plots.fit(model, data).savefig(_FIGURE)
    print(f"\nSaved {_FIGURE}: the simulation over the data, the residuals and the proved region.")


if __name__ == "__main__":
    main()
