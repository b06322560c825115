"""The figures of docs/frameworks.md: python -m bench.gradients [--quick]. It needs torch, traker and transformers."""

import ctypes
import functools
import itertools
import logging
import re
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import cgpu
from bench import on_the_kernels
from bench.timing import median_seconds, timed
from cgpu.torch import TrakProjector, project_gradients


def extra_bytes(action):
    """How far the resident memory rises during it, on Linux."""

    def status(field):
        return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])

    ctypes.CDLL(None).malloc_trim(0)  # or freed memory would be used again unseen
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    action()
    return status("VmHWM") - before


@functools.cache
def _trained_classifier():
    torch.manual_seed(0)
    x = torch.randn(1100, 40)
    y = (x @ torch.randn(40, 4) + torch.randn(1100, 4)).argmax(dim=1)
    model = torch.nn.Sequential(torch.nn.Linear(40, 200), torch.nn.ReLU(), torch.nn.Linear(200, 4))
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)
    for _ in range(60):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(x[:1000]), y[:1000]).backward()
        optimiser.step()
    return model.eval(), (x[:1000], y[:1000]), (x[1000:], y[1000:])


def trak_scores(folder, kind, seed, proj_dim=256):
    """From TRAK itself, for a small trained classifier, with its own projector or with ours."""
    from trak import TRAKer
    from trak.projectors import BasicProjector

    model, train, targets = _trained_classifier()
    size = sum(parameter.numel() for parameter in model.parameters())
    projector = (
        TrakProjector(size, proj_dim, seed)
        if kind == "cgpu"
        else BasicProjector(size, proj_dim, 10**6 * seed, "normal", "cpu")
    )
    traker = TRAKer(
        model, "image_classification", len(train[0]), save_dir=Path(folder, f"{kind}-{seed}-{proj_dim}"), device="cpu",
        projector=projector, use_half_precision=False, logging_level=logging.ERROR,
    )  # fmt: skip
    traker.load_checkpoint(model.state_dict(), model_id=0)
    for batch in zip(*(part.split(250) for part in train), strict=True):
        traker.featurize(batch, num_samples=250)
    traker.finalize_features()
    traker.start_scoring_checkpoint("targets", model.state_dict(), 0, len(targets[0]))
    traker.score(targets, num_samples=len(targets[0]))
    return np.array(traker.finalize_scores("targets"))


def agreement(seeds):
    with tempfile.TemporaryDirectory() as folder:
        theirs, ours = ([trak_scores(folder, kind, seed).ravel() for seed in seeds] for kind in ("basic", "cgpu"))
    for name, pairs in (
        ("TRAK's own", itertools.combinations(theirs, 2)),
        ("cgpu", itertools.product(ours, theirs)),
    ):
        values = [np.corrcoef(*pair)[0, 1] for pair in pairs]
        print(f"scores of {name} against TRAK's own: correlation {np.mean(values):.3f}, deviation {np.std(values):.3f}")


def against_trak(n, m):
    from trak.projectors import BasicProjector

    grads = {name: torch.randn(8, n // 4) for name in "abcd"}
    TrakProjector(n, m, 1).project(grads, 0)  # compiles
    first = statistics.median(timed(lambda: TrakProjector(n, m, 0).project(grads, 0))[1] for _ in range(5))
    project = functools.partial(TrakProjector(n, m, 0).project, grads, 0)
    ours, extra = median_seconds(project, 21), extra_bytes(project)
    basic = functools.partial(BasicProjector(n, m, 0, "normal", "cpu").project, grads, 0)
    theirs = statistics.median(timed(basic)[1] for _ in range(3))
    print(
        f"8 x {n:,}, m = {m}: {1e3 * ours:.0f} ms, first batch {1e3 * first:.0f} ms; BasicProjector {theirs:.1f} s, "
        f"{theirs / ours:.0f}x and {theirs / first:.0f}x; extra memory {extra / 1e6:.1f} MB, {extra / (32 * n):.1%}"
    )


def language_model(count, m, seeds):
    from transformers import AutoModelForCausalLM, AutoTokenizer

    name = "distilbert/distilgpt2"
    tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModelForCausalLM.from_pretrained(name).eval()
    subjects = "The old baker", "A young astronomer", "Our football team", "The central bank"
    deeds = "opened early on Monday", "watched the night sky", "lost the final match", "raised its prices"
    parameters, backward = list(model.parameters()), []
    grads = [torch.empty(count, *parameter.shape) for parameter in parameters]
    for example, (subject, deed) in enumerate(itertools.islice(itertools.product(subjects, deeds), count)):
        tokens = tokenizer(f"{subject} {deed}.", return_tensors="pt").input_ids
        loss = model(tokens, labels=tokens).loss
        gradients, seconds = timed(functools.partial(torch.autograd.grad, loss, parameters))
        backward.append(seconds)
        for stored, gradient in zip(grads, gradients, strict=True):
            stored[example] = gradient
    n = sum(parameter.numel() for parameter in parameters)
    exact = sum(run.double() @ run.double().T for each in grads for run in each.flatten(1).split(2**20, 1)).numpy()
    # Under a true Gaussian, the inner product of a and b has the variance (|a|²|b|² + (a·b)²)/m.
    pairs, variances = np.triu_indices(count, 1), (np.outer(*[np.diagonal(exact)] * 2) + exact**2) / m
    errors, times = [], []
    for seed in seeds:
        Z, seconds = timed(functools.partial(project_gradients, cgpu.CountGauss(m, n, seed=seed), grads))
        errors.append(np.mean((np.square((Z @ Z.T).numpy() - exact) / variances)[pairs]))
        times.append(seconds / count)
    print(
        f"{name}, {n:,} values, batch {count}, m = {m}: {1e3 * statistics.median(times):.0f} ms an example, backward "
        f"{1e3 * statistics.median(backward):.0f} ms; error {np.mean(errors) ** 0.5:.2f} of a Gaussian's, "
        f"give or take {np.std(errors) / len(errors) ** 0.5 / 2:.2f}"
    )


if __name__ == "__main__":
    on_the_kernels()
    quick = "--quick" in sys.argv
    agreement(range(2 if quick else 6))
    against_trak(*((20_000, 128) if quick else (2_000_000, 2048)))
    language_model(*((2, 64, range(2)) if quick else (16, 4096, range(21))))
