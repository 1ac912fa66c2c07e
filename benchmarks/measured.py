"""`fit` on other people's measurements, found through LYAPSR_DATA."""

import os
import re
import warnings
from pathlib import Path

import lyapsr
from tests.reference.cases import comes_back
from tests.reference.measured_decays import beam, flag, motor, pendulum, rlc, ship, sloshing, tank, torsion

from .harness import Unavailable, table, timed

FIGURES = {
    pendulum: [
        ("sin θ coefficient", "64.219"),
        ("error on the first later piece", "0.043"),
        ("error on the second later piece", "0.090"),
    ],
    torsion: [("frequency, rad/s", "3.259"), ("error", "")],
    rlc: [("ω₀, rad/s", "56,983"), ("γ, 1/s", "13,502")],
    sloshing: [("frequency, rad/s", "7.814"), ("mean error on run 2, over its peak", "0.0171")],
    ship: [("release, s", "about 26"), ("error", "0.0054")],
    motor: [("release, s", "about 5.4"), ("error", "0.054")],
    tank: [("release, s", "about 75"), ("level at rest", "507.7"), ("error", "0.053")],
    beam: [("first mode, Hz", "122.38"), ("second mode, Hz", "243.4"), ("error on the first run", "0.15")],
}


def run(quick: bool = False) -> str:
    if "LYAPSR_DATA" not in os.environ:
        raise Unavailable("LYAPSR_DATA is unset, so the measured records cannot be found")
    folder, rows, models = Path(os.environ["LYAPSR_DATA"]), [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lyapsr.LyapSRWarning)
        for case, figures in FIGURES.items():
            (model, values), seconds = timed(lambda case=case: case(folder))
            rows += [
                [case.__name__, name, f"{v:.5g}", reference]
                for (name, reference), v in zip(figures, values, strict=True)
            ]
            equations = "; ".join(f"`{line}`" for line in str(model).splitlines()[: len(model.f)])
            says = "no, and says so" if re.search("twice the data|Whole turns", str(model)) else "no"
            coverage, returns = f"{model.report.coverage or 0:.1%}", "yes" if comes_back(model) else says
            models.append([case.__name__, equations, coverage, returns, seconds])
        try:
            verdict = f"It was fitted: {flag(folder).report.warnings}"
        except lyapsr.NotStableError as error:
            verdict = f'It raises `NotStableError`: "{str(error).split(". If")[0]}."'
    return f"""# Measured records

Files are read unchanged, with at most their columns named, and `fit` gets `order="auto"` and nothing else.
Only the RLC record is cropped, past its drive pulse. An error is the root mean square of a free simulation
over the signal's standard deviation, unless stated. ["Comes back"](lab_records.md) is from twice the data's
extent.

| Record | Source | Reference |
| --- | --- | --- |
| pendulum | Kaheman et al., arXiv:2205.06231 | Their model, from each later piece's first sample |
| torsion | martin8ner/P1 | A damped sine |
| rlc | nicmontalti/RLC-Pulse | Their values |
| sloshing | Bäuerlein and Avila, JFM 925 | SSMLearn's. Runs 1 and 3 are fitted; 1 s of run 2 starts it. |
| ship | martinlarsalbert/roll_decay_damping | Linear and quadratic damping, with a cubic spring |
| motor | AymenTurki0/DC_Motor_Transfer_Function_Identification | Dry and viscous friction |
| tank | Fabusola and Simon, Chem. Eng. Sci. 309 | Torricelli's law |
| beam | Cenedese et al., arXiv:2110.01929 | Their frequencies, and two linear modes |

{table(["Record", "Figure", "`fit`", "Reference"], rows)}

{table(["Record", "Model", "Samples in the proved region", "Comes back", "Seconds"], models)}

The inverted flag (Xu et al., JFM 987) has a limit cycle. {verdict}
"""
