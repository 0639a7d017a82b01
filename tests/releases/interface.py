"""Describe the public interface. Run this on a release, to add that release's JSON file."""

import contextlib
import inspect
import io
import json
import re

import mpsfilter as mf
from mpsfilter.cli import main


def parameters(function):
    """Return the parameters as text, with their defaults and the marks between their kinds."""
    found = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in found if p.name != "self" and p.name[0] != "_"]
    return re.findall(r"(?:\(|, )([^,]+?)(?=, |\)$)", str(inspect.Signature(bare)))


def results():
    """Return one of each result whose class users do not import, by the name in the manual."""
    qubit, counting = mf.models.decay_qubit(), mf.Fixed(mf.bases.counting())
    like = mf.Likelihood(qubit, mf.Records([0, 1, 0, 0], mf.bases.counting()))
    posterior, guesses = like.posterior((0.1, 0.9)), []
    staged = mf.TwoStage(counting, 0.5, (0.1, 0.9), lambda guess: guesses.append(guess) or counting)
    mf.simulate(qubit, 0.5, staged, 10, seed=1)
    return {
        "QFIMatrix": mf.qfi_matrix(mf.models.driven_atom(("omega", "delta")), [2, 1]),
        "QFIBracket": mf.qfi_bracket(qubit, 0.2, 3),
        "BestBasis": mf.best_fixed_basis(qubit, 0),
        "RoughEstimate": guesses[0],
        "Fit": like.fit((0.1, 0.9)),
        "Posterior": posterior,
        "Marginal": posterior.marginal(),
        "History": posterior.history(2),
    }


def members(kind, instance=None):
    """Yield the public attributes of a class and of its instance, but none of Python's own."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("mpsfilter")]
    keys = {key for base in ours for key in (*vars(base), *inspect.get_annotations(base))}
    for key in sorted({*keys, *getattr(instance, "__dict__", ())}):
        if key[0] != "_":
            member = getattr(kind, key, None)
            yield key, parameters(member) if callable(member) else None


def interface():
    """Return the parameters of each callable, None for each attribute, and each command's flags."""
    qubit, found = mf.models.decay_qubit(), {}
    # These two show some of their attributes only on an instance.
    instances = {
        "Absorber": mf.Absorber(qubit, 0.2),
        "MPSExperiment": mf.MPSExperiment(lambda theta: mf.output_mps(qubit, theta, 2), 0.2),
    }
    for name, result in results().items():
        found[name] = None
        found |= {f"{name}.{key}": value for key, value in members(type(result), result)}
    for module in (mf, mf.models, mf.bases, mf.plot):
        for name in module.__all__:
            value = getattr(module, name)
            made_by_users = callable(value) and name not in ("Model", "StepWarning")
            found[name] = parameters(value) if made_by_users else None
            if inspect.isclass(value):
                found |= {f"{name}.{key}": x for key, x in members(value, instances.get(name))}
    for command in ("", "study", "qfi", "simulate", "estimate"):
        with contextlib.redirect_stdout(io.StringIO()) as text:
            main([*command.split(), "--help"])
        options = re.findall(r"^  (-.*?)(?:  |$)", text.getvalue(), re.MULTILINE)
        found[f"$ {command}"] = sorted(re.findall(r"(?<![\w-])--?[a-z][\w-]*", " ".join(options)))
    return found


if __name__ == "__main__":
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
