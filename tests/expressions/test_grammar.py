import random

import numpy as np
import pytest

import svypolars as sv
from tests.samples import close, design

PIECES = ["y", "x", "g", "k", "b", "`x`", "`", "'a'", '"', "1", "0", "2", "1e999", ".5", "TRUE", "Größe", "\0", " "]
PIECES += ["~", "+", "-", "*", ":", "/", "^", "**", "(", ")", ",", "=", "==", "<", "!", "&", "|", ".", "ref="]
PIECES += ["I(", "C(", "log(", "exp(", "offset(", "factor("]


def expression(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(["x", "z", "g", "k", "b", "1", "0", "2", "'a'", "TRUE"])
    if rng.random() < 0.4:
        return (
            rng.choice(["I(", "C(", "log(", "exp(", "offset(", "(", "-(", "!(", "sqrt("])
            + expression(rng, depth - 1)
            + ")"
        )
    return expression(rng, depth - 1) + rng.choice([*"+++-**::/^<&|,", "=="]) + expression(rng, depth - 1)


@pytest.mark.sampled(1)
@pytest.mark.filterwarnings("ignore::svypolars.SurveyWarning")
@pytest.mark.parametrize("seed", range(3))
def test_any_text_gives_a_fit_or_a_survey_error(on, people, seed):
    rng, d, fitted = random.Random(seed), design(on(people)), 0
    texts = ["y ~ " * rng.randrange(2) + "".join(rng.choices(PIECES, k=rng.randrange(9))) for _ in range(600)]
    texts += [f"{expression(rng, 1) if rng.random() < 0.2 else 'y'} ~ {expression(rng, 3)}" for _ in range(250)]
    for text in texts:
        try:
            fit = d.glm(text)
        except sv.SurveyError:
            continue
        assert np.isfinite(fit.coef).all(), text
        assert fit.tidy().height == len(fit.terms), text
        fitted += 1
    assert fitted > 20


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", lambda x, k: -(x**2)),
        ("2^-k^2", lambda x, k: 2.0 ** -(k**2)),
        ("k / 4 - x / 2 / 3", lambda x, k: k / 4 - x / 6),
        ("log(k + 1) * sqrt(abs(x))", lambda x, k: np.log(k + 1) * np.abs(x) ** 0.5),
        ("(x > 0 & !k == 1 | x < -1) * 3", lambda x, k: ((x > 0) & (k != 1) | (x < -1)) * 3),
    ],
)
def test_arithmetic_follows_r_on_every_engine(on, people, text, value):
    rows = people.with_columns(u=value(people["x"].to_numpy(), people["k"].to_numpy()))
    close(design(on(rows)).glm(f"y ~ I({text})").coef, design(rows).glm("y ~ u").coef)
