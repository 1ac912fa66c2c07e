"""Write the simulated record on which notebook 06 opens: `python notebooks/make_example.py`."""

from pathlib import Path

import numpy as np

from lyapsr import systems

PATH = Path(__file__).with_name("simulated_ring_down.csv")
SPRING = systems.System(["v", "-40*x - 1.2*v - 0.25*x**3"], ["x", "v"], start=(12, 0), step=0.02, samples=351)
HELD_SAMPLES = 50
PREAMBLE = """\
# SIMULATED example for lyapsr. Nothing here was measured.
# A stiffening leaf spring is held at 12 mm for 1 s, and then released.
# Made from x'' = -40 x - 1.2 x' - 0.25 x^3 with noise of 0.1 mm.
Sample;Time;Deflection;Room
;ms;mm;°C
"""


def example() -> str:
    random = np.random.default_rng(0)
    swing = systems.generate(SPRING).x[0][:, 0]
    deflection = np.concatenate([np.full(HELD_SAMPLES, swing[0]), swing])
    deflection += random.normal(0, 0.1, len(deflection))
    room = random.normal(21.4, 0.05, len(deflection))
    rows = [
        f"{i + 1};{i * SPRING.step * 1000:.0f};{x:.2f};{degrees:.1f}\n".replace(".", ",")
        for i, (x, degrees) in enumerate(zip(deflection, room, strict=True))
    ]
    return PREAMBLE + "".join(rows)


if __name__ == "__main__":
    PATH.write_text(example(), encoding="utf-8")
