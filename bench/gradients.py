"""The figures of docs/frameworks.md: python -m bench gradients [--quick | FIGURE ...].

It needs traker, transformers and peft.
"""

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
from bench.timing import in_turns, median_seconds, run_chosen, timed
from cgpu.torch import TrakProjector, project_gradients, sketch_gradients

GPT = "distilbert/distilgpt2"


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


def agreement(seeds=range(6)):
    with tempfile.TemporaryDirectory() as folder:
        theirs, ours = ([trak_scores(folder, kind, seed).ravel() for seed in seeds] for kind in ("basic", "cgpu"))
    for name, pairs in (
        ("TRAK's own", itertools.combinations(theirs, 2)),
        ("cgpu", itertools.product(ours, theirs)),
    ):
        values = [np.corrcoef(*pair)[0, 1] for pair in pairs]
        print(f"scores of {name} against TRAK's own: correlation {np.mean(values):.3f}, deviation {np.std(values):.3f}")


def against_trak(n=2_000_000, m=2048):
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


@functools.cache
def _gradients_of_texts(count):
    """Those of distilgpt2's parameters, with the texts first, and the exact inner products of the texts' gradients."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(GPT), AutoModelForCausalLM.from_pretrained(GPT).eval()
    subjects = "The old baker", "A young astronomer", "Our football team", "The central bank"
    deeds = "opened early on Monday", "watched the night sky", "lost the final match", "raised its prices"
    grads = [torch.empty(count, *parameter.shape) for parameter in model.parameters()]
    for example, (subject, deed) in enumerate(itertools.islice(itertools.product(subjects, deeds), count)):
        tokens = tokenizer(f"{subject} {deed}.", return_tensors="pt").input_ids
        gradients = torch.autograd.grad(model(tokens, labels=tokens).loss, model.parameters())
        for stored, gradient in zip(grads, gradients, strict=True):
            stored[example] = gradient
    return grads, sum(
        run.double() @ run.double().T for each in grads for run in each.flatten(1).split(2**20, 1)
    ).numpy()


def language_model(count=16, m=4096, seeds=range(21)):
    grads, exact = _gradients_of_texts(count)
    n = sum(each[0].numel() for each in grads)
    # Under a true Gaussian, the inner product of a and b has the variance (|a|²|b|² + (a·b)²)/m.
    pairs, variances = np.triu_indices(count, 1), (np.outer(*[np.diagonal(exact)] * 2) + exact**2) / m
    errors, times = [], []
    for seed in seeds:
        Z, seconds = timed(functools.partial(project_gradients, cgpu.CountGauss(m, n, seed=seed), grads))
        errors.append(np.mean((np.square((Z @ Z.T).numpy() - exact) / variances)[pairs]))
        times.append(seconds / count)
    print(
        f"{GPT}, {n:,} values, batch {count}, m = {m}: {1e3 * statistics.median(times):.0f} ms an example; "
        f"error {np.mean(errors) ** 0.5:.2f} of a Gaussian's, "
        f"give or take {np.std(errors) / len(errors) ** 0.5 / 2:.2f}"
    )


def text_losses(model, tokens, **inputs):
    def losses():
        logits = model(tokens, **inputs).logits
        each = torch.nn.functional.cross_entropy(logits.flatten(0, 1), tokens.roll(-1, 1).flatten(), reduction="none")
        return each.view_as(tokens).mean(dim=1)

    return losses


def trainable(model):
    return [each for each in model.parameters() if each.requires_grad]


def by_a_loop(T, model, losses):
    rows = (torch.autograd.grad(loss, trainable(model), retain_graph=True, materialize_grads=True) for loss in losses())
    return torch.cat([project_gradients(T, [each[None] for each in row]) for row in rows])


def pretrained_models():
    """Each with a function that gives the losses of four examples of four tokens, or of four images."""
    import peft
    import transformers as hf

    tokens, images = torch.randint(1000, 9000, (4, 4)), torch.randn(4, 3, 224, 224)
    model = hf.AutoModelForCausalLM.from_pretrained(GPT)
    yield "distilgpt2", model, text_losses(model, tokens)
    model = peft.get_peft_model(model, peft.LoraConfig(init_lora_weights=False, fan_in_fan_out=True))
    yield "distilgpt2 with LoRA", model, text_losses(model, tokens)
    model = hf.AutoModelForMaskedLM.from_pretrained("distilbert/distilbert-base-uncased")
    yield "distilbert", model, text_losses(model, tokens, attention_mask=torch.ones(4, 4).tril())
    model = hf.AutoModelForSeq2SeqLM.from_pretrained("google-t5/t5-small")
    yield "t5-small", model, text_losses(model, tokens, decoder_input_ids=tokens)
    vit = hf.AutoModelForImageClassification.from_pretrained("google/vit-base-patch16-224")
    yield "ViT", vit, lambda: vit(images).logits.logsumexp(1)
    sizes = {"layer_type": "basic", "depths": [2] * 4, "hidden_sizes": [64, 128, 256, 512], "num_labels": 1000}
    resnet = hf.ResNetForImageClassification(hf.ResNetConfig(**sizes))
    yield "resnet18, random weights", resnet, lambda: resnet(images).logits.logsumexp(1)
    encoder, x = torch.nn.Transformer(num_decoder_layers=1, batch_first=True).encoder, torch.randn(4, 4, 512)
    yield "TransformerEncoder", encoder, lambda: encoder(x).sin().sum((1, 2))


def agreement_with_a_loop():
    """A parameter that takes the slow path is named in a note."""
    for name, model, losses in pretrained_models():
        T = cgpu.CountGauss(256, sum(each.numel() for each in trainable(model.eval())), seed=0)
        expected = by_a_loop(T, model, losses)
        error = ((sketch_gradients(T, model, losses) - expected).norm(dim=1) / expected.norm(dim=1)).max()
        print(f"{name}: differs from the loop by {error:.1e}", flush=True)


def one_pass(shapes=((16, 16), (8, 128)), m=2048, budget=25):
    from transformers import AutoModelForCausalLM

    model = AutoModelForCausalLM.from_pretrained(GPT).eval()
    T = cgpu.CountGauss(m, model.num_parameters(), seed=0)
    for shape in shapes:
        losses = text_losses(model, torch.randint(50_000, shape))
        calls = {
            "checked": functools.partial(sketch_gradients, T, model, losses),
            "check=False": functools.partial(sketch_gradients, T, model, losses, check=False),
            "plain": lambda losses=losses: len(torch.autograd.grad(losses().sum(), trainable(model))),
        }
        first, seconds = timed(calls["checked"])[1], in_turns(calls, budget=budget)[0]
        print(f"{shape}: a plain pass takes {seconds['plain']:.2f} s, the first call {first / seconds['plain']:.1f}x")
        for name, call in calls.items():
            print(f"  {name}: {seconds[name] / seconds['plain']:.2f}x, {extra_bytes(call) / 1e6:.0f} MB", flush=True)


def _real_texts(count):
    """Paragraphs of Python's own manual, which every installation has."""
    from pydoc_data.topics import topics

    paragraphs = {" ".join(each.split()) for topic in topics.values() for each in topic.split("\n\n")}
    prose = sorted(each for each in paragraphs if each.endswith(".") and 8 < len(each.split()) < 100)
    return np.random.default_rng(0).choice(prose, count, replace=False).tolist()


def whole_loop(count=32, batch_size=8, m=2048, runs=3):
    """Padded batches, beside one forward and one backward pass for each text, which needs no padding."""
    import peft
    from transformers import AutoModelForCausalLM, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(GPT, pad_token="<|endoftext|>")
    model, texts = AutoModelForCausalLM.from_pretrained(GPT).eval(), _real_texts(count)
    lengths = np.array([len(tokens) for tokens in tokenizer(texts).input_ids])

    def losses(some):
        batch = tokenizer(some, padding=True, return_tensors="pt")
        logits, counted = model(**batch).logits.flatten(0, 1), batch.attention_mask[:, 1:]
        each = torch.nn.functional.cross_entropy(logits, batch.input_ids.roll(-1, 1).flatten(), reduction="none")
        return (each.view(len(some), -1)[:, :-1] * counted).sum(dim=1) / counted.sum(dim=1)

    def in_batches(T, order, check):
        result = torch.empty(count, m)
        for places in np.array_split(order, count // batch_size):
            some = [texts[place] for place in places]
            result[places] = sketch_gradients(T, model, functools.partial(losses, some), check=check)
        return result

    def one_by_one(T):
        return torch.cat([by_a_loop(T, model, functools.partial(losses, [text])) for text in texts])

    print(f"{count} texts of {lengths.min()} to {lengths.max()} tokens, {lengths.mean():.0f} on average")
    for name in ("all weights", "LoRA"):
        if name == "LoRA":
            model = peft.get_peft_model(model, peft.LoraConfig(init_lora_weights=False, fan_in_fan_out=True)).eval()
        T = cgpu.CountGauss(m, sum(each.numel() for each in trainable(model)), seed=0)
        calls = {
            "one by one": functools.partial(one_by_one, T),
            "as they come": functools.partial(in_batches, T, np.arange(count), check=True),
            "by length": functools.partial(in_batches, T, np.argsort(lengths), check=True),
            "by length, check=False": functools.partial(in_batches, T, np.argsort(lengths), check=False),
        }
        rounds = [{way: timed(call) for way, call in calls.items()} for _ in range(runs)]
        seconds = {way: statistics.median(each[way][1] for each in rounds) for way in calls}
        for way, (result, _) in rounds[-1].items():
            torch.testing.assert_close(result, rounds[-1]["one by one"][0], rtol=1e-3, atol=1e-3)
            print(f"  {name}, {way}: {seconds[way]:.1f} s, {seconds[way] / seconds['one by one']:.2f}x", flush=True)


def against_two_factors(count=16, side=8, seeds=range(8)):
    """Each matrix's gradient is projected by a Gaussian on either side, to side x side, and each vector by one."""
    grads, exact = _gradients_of_texts(count)
    sizes = [side * side if each.ndim == 3 else side for each in grads]
    n, pairs = sum(each[0].numel() for each in grads), np.triu_indices(count, 1)
    scales, errors = np.sqrt(np.outer(*[np.diagonal(exact)] * 2)), {"cgpu": [], "two factors": []}
    for seed in seeds:
        torch.manual_seed(seed)
        parts = []
        for each in grads:
            right = each @ torch.randn(each.shape[-1], side) / side**0.5
            parts.append(right if each.ndim == 2 else (torch.randn(side, each.shape[1]) @ right).flatten(1) / side**0.5)
        ours = project_gradients(cgpu.CountGauss(sum(sizes), n, seed=seed), grads)
        for name, Z in zip(errors, (ours, torch.cat(parts, dim=1)), strict=True):
            errors[name].append(np.mean(np.square(((Z @ Z.T).numpy() - exact) / scales)[pairs]))
    figures = ", ".join(f"{name} {np.mean(each) ** 0.5:.4f}" for name, each in errors.items())
    print(f"error of the inner products over the lengths, {sum(sizes)} values: {figures}")


if __name__ == "__main__":
    on_the_kernels()
    if "--quick" in sys.argv:
        agreement(range(2))
        against_trak(20_000, 128)
        language_model(2, 64, range(2))
        against_two_factors(2, 2, range(1))
        one_pass([(2, 4)], 64, budget=1)
        whole_loop(2, 2, 64, runs=1)
    else:
        run_chosen(
            [agreement_with_a_loop, one_pass, whole_loop, against_two_factors, language_model, agreement, against_trak]
        )
