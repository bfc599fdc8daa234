"""Schoeman's examples of counts, labels and lifetimes (4.3), and of Bayes factors."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import numpyro.distributions as dist

import jaxcp
from jaxcp import Fractional, Intrinsic
from jaxcp.datasets import load

Row = tuple[str, str, str, str]
AVERAGES = ("arithmetic", "median", "geometric")


def shown(*values: Any) -> str:
    """Probabilities to four places, or to two digits if they are tiny."""
    return " ".join(f"{v:.4f}" if v >= 5e-5 else f"{v:.1e}" for v in np.hstack(values))


def detect(*arguments: Any, **settings: Any) -> jaxcp.Posterior:
    """`jaxcp.detect`, silent about the positions that the papers' improper priors lose."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Under this improper prior", jaxcp.ReliabilityWarning)
        return jaxcp.detect(*arguments, **settings)


def lindisfarne() -> Iterator[Row]:
    name, data = "lindisfarne, ex. 4.3.2", load("lindisfarne")
    y, settings = data["successes"], {"trials": data["trials"], "changes": range(2)}
    post = detect(y, jaxcp.Binomial(dist.Beta(1, 1)), **settings)
    yield name, "none", "0.0536", shown(post.count_probs[0])
    yield name, "p(4..8)", "0.0013 0.4710 0.3717 0.0635 0.0199", shown(post.change_probs[4:9])
    reference = jaxcp.Binomial("reference")
    posts = [detect(y, reference, bayes_factor=Fractional(m / 13), **settings) for m in (1, 2)]
    none = shown([post.count_probs[0] for post in posts])
    yield name, "fractional none, b = 1/13 and 2/13 (differs)", "0.0337", none


def ashes() -> Iterator[Row]:
    name, y = "ashes_tests, ex. 4.3.3 and 4.3.4", load("ashes_tests")["result"]
    post = detect(y, jaxcp.Multinomial(["A", "E", "D"], "reference"), changes=1)
    yield name, "mode", "47", str(post.changes[0])
    before = post.parameter("probability", 0, given=[47])
    means = " ".join(f"{before[i].mean:.3f}" for i in range(3))
    yield name, "P(A, E, D) before it", "0.319 0.553 0.128", means
    post = detect(y, jaxcp.Multinomial(prior=dist.Dirichlet(np.full(3, 0.5))), changes=range(2))
    yield name, "Dirichlet(1/2), none (differs)", "0.0115", shown(post.count_probs[0])
    post = detect(y, jaxcp.Markov(prior=dist.Dirichlet(np.ones(3))), changes=range(2))
    yield name, "Markov, none (differs)", "0.609", f"{post.count_probs[0]:.3f}"
    yield name, "Markov, mode", "175", str(post.change_probs.argmax())


def hus() -> Iterator[Row]:
    model = jaxcp.Poisson("reference")
    for centre, k, one, counts in (
        ("newcastle", 15, "0.9834 1.7e-11", "0.4763 0.2311 0.2926"),
        ("birmingham", 11, "0.9508 1.9e-13", "0.4325 0.3991 0.1684"),
    ):
        name, y = f"hus, {centre}, ex. 4.3.6", load("hus")[centre]
        post = detect(y, model, changes=range(2), bayes_factor=Fractional(2 / 20))
        yield name, f"p({k}), none", one, shown(post.change_probs[k], post.count_probs[0])
        yield name, "counts 1..3", counts, shown(detect(y, model, changes=range(4)).count_probs[1:])
    name, y = "hus, newcastle, table 4.3", load("hus")["newcastle"]
    printed = "0.9861 3.3e-12", "0.9746 1.7e-11", "0.9832 2.4e-11"
    for average, figures in zip(AVERAGES, printed, strict=True):
        post = detect(y, model, changes=range(2), bayes_factor=Intrinsic(average))
        computed = shown(post.change_probs[15], post.count_probs[0])
        yield name, f"{average} intrinsic, p(15), none", figures, computed


def coal() -> Iterator[Row]:
    name, y = "coal_counts, ex. 4.3.7", load("coal_counts")["disasters"]
    model = jaxcp.Poisson("reference")
    yield name, "p(41)", "0.2366", shown(detect(y, model, changes=range(2)).change_probs[41])
    post = detect(y, jaxcp.Poisson("jeffreys"), changes=1)
    yield name, "Gamma(1/2, 0), p(41) (differs)", "0.42", shown(post.change_probs[41])
    post = detect(y, model, changes=range(5))
    yield name, "counts 1..4", "0.2089 0.3367 0.2620 0.1924", shown(post.count_probs[1:])
    yield name, "best pair", "[41, 97]", str(post.best(2).tolist())
    for average, printed in zip(AVERAGES, ("0.2409", "0.2575", "0.2412"), strict=True):
        post = detect(y, model, changes=range(2), bayes_factor=Intrinsic(average))
        yield name, f"{average} intrinsic, p(41)", printed, shown(post.change_probs[41])
    name, y = "coal_intervals, ex. 4.3.8", load("coal_intervals")["days"]
    model = jaxcp.Exponential("reference")
    posts = [detect(y, model, changes=changes) for changes in (1, range(2))]
    computed = shown([post.change_probs[124] for post in posts])
    yield name, "p(124), given a change and fractional", "0.2477 0.2439", computed
    pair, probability = detect(y, model, changes=2).top(1, 2)[0]
    yield name, "best pair (differs)", "[124, 187] 0.0493", f"{pair.tolist()} {shown(probability)}"


def stanford_heart() -> Iterator[Row]:
    """Patients are in order of age. The thesis counts positions among the 45 deaths."""
    name, data = "stanford_heart, ex. 4.3.11", load("stanford_heart")
    age, model = data["age"], jaxcp.Exponential("reference")
    settings = {
        "observed": data["died"],
        "candidates": np.flatnonzero(np.diff(age)) + 1,
        "bayes_factor": Fractional(2 / 45),
    }
    post = detect(data["days"], model, changes=range(2), **settings)
    k = post.change_probs.argmax()
    yield name, "one change, after age", "48", str(age[k - 1])
    computed = shown(post.change_probs[k], post.count_probs[0])
    yield name, "its probability, none (differs)", "0.3004 0.0192", computed
    post = detect(data["days"], model, changes=jaxcp.Epidemic(), **settings)
    pair, probability = post.top(1, 2)[0]
    yield name, "epidemic, after ages", "[19, 48]", str(age[pair - 1].tolist())
    computed = shown(probability, post.count_probs[0])
    yield name, "their probability, none (differs)", "0.1319 0.1084", computed


def intrinsic_regressions() -> Iterator[Row]:
    model = jaxcp.Regression(vary="coefficients", prior="reference")
    for name, (y, x), k, printed in (
        ("quandt, table 3.1", ("y", "x"), 12, ("0.0128 0.5284", "0.0067 0.5317", "0.0055 0.5323")),
        (
            "stock_exchanges, table 3.7",
            ("bse", "nyamse"),
            23,
            ("0.0091 0.3087", "0.0033 0.3105", "0.0032 0.3105"),
        ),
    ):
        data = load(name.partition(",")[0])
        for average, figures in zip(AVERAGES, printed, strict=True):
            settings = {"min_size": 3, "bayes_factor": Intrinsic(average, samples=150_000)}
            post = detect(data[y], model, x=data[x], changes=range(2), **settings)
            computed = shown(post.count_probs[0], post.change_probs[k])
            yield name, f"{average} intrinsic, none, p({k}) (differs)", figures, computed


def intrinsic_skulls() -> Iterator[Row]:
    y = np.column_stack(list(load("skulls").values())[1:])
    model, epochs = jaxcp.Normal(vary="mean", prior="reference"), [30, 60, 90, 120]
    printed = "0 0.0001 0.8785 0.1214 0", "0.0005 0 0.8180 0.1815 0", "0.0371 0 0.7911 0.1718 0"
    for average, figures in zip(AVERAGES, printed, strict=True):
        factor = Intrinsic(average, samples=30_000)
        post = detect(y, model, changes=range(2), candidates=epochs, bayes_factor=factor)
        computed = shown(post.count_probs[0], post.change_probs[epochs])
        quantity = f"{average} intrinsic, none, p(30, 60, 90, 120) (differs)"
        yield "skulls, tables 2.5 and 2.6", quantity, figures, computed


def cotton() -> Iterator[Row]:
    data = load("cotton_imports")
    kinds = ("coefficients", "variance", "both")
    models = {vary: jaxcp.Regression(vary=vary, prior="reference") for vary in kinds}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Under this improper prior", jaxcp.ReliabilityWarning)
        found = jaxcp.compare(data["imports"], models, x=data["year"], min_size=3)
    quantity = "none, coefficients, variance, both (differs)"
    computed = shown(list(found.probs.values()))
    yield "cotton_imports, ex. 3.8.6", quantity, "0.0006 0.0069 0.0103 0.9822", computed


def rows() -> Iterator[Row]:
    """(example, quantity, printed, computed). A quantity that is not reproduced says so."""
    for example in (lindisfarne, ashes, hus, coal, stanford_heart):
        yield from example()
    for example in (intrinsic_regressions, intrinsic_skulls, cotton):
        yield from example()
