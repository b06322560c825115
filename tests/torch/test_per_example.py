"""`sketch_gradients` against a loop of single backward passes, times the explicit operator."""

import logging

import pytest

import cgpu
from cgpu._base import notes

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402
from torch.nn import functional as F  # noqa: E402
from torch.utils.checkpoint import checkpoint  # noqa: E402

from cgpu.torch import _ownership, _per_example, sketch_gradients  # noqa: E402

B = 4  # and so are the time and the width of most models here, so that shapes tell nothing


@pytest.fixture(autouse=True)
def fresh(monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr(notes, "_causes_noted", set())
    monkeypatch.setitem(_per_example._TILE_VALUES, "cpu", 600)


def trainable(model):
    return [each for each in model.parameters() if each.requires_grad]


def operator(model, kind=cgpu.CountGauss):
    return kind(6, sum(each.numel() for each in trainable(model)), seed=0)


def by_a_loop(T, model, losses):
    rows = []
    for example in range(len(losses())):
        torch.manual_seed(1)
        model.zero_grad()
        losses()[example].backward()
        gradients = (torch.zeros_like(each) if each.grad is None else each.grad.to_dense() for each in trainable(model))
        rows.append(torch.cat([each.double().flatten() for each in gradients]))
    model.zero_grad()
    return torch.stack(rows) @ torch.from_numpy(T.toarray()).T


def check(model, losses, caplog, slow=(), tolerance=1e-5, kind=cgpu.CountGauss):
    """`slow` are the parameters that the note must name. The second call uses what the first has found out."""
    T = operator(model, kind)
    expected = by_a_loop(T, model, losses)
    with caplog.at_level(logging.WARNING, "cgpu"):
        for _ in range(2):
            torch.manual_seed(1)
            result = sketch_gradients(T, model, losses)
            assert ((result - expected).norm(dim=1) <= tolerance * expected.norm(dim=1)).all()
    assert ("backward pass for each" in caplog.text) == bool(slow) and all(name in caplog.text for name in slow)
    assert all(each.grad is None for each in model.parameters()) and not result.requires_grad


class Net(nn.Module):
    def __init__(self, forward, **members):
        super().__init__()
        self.run = forward
        for name, member in members.items():
            setattr(self, name, nn.Parameter(torch.randn(member)) if isinstance(member, tuple) else member)
        for parameter in self.parameters():  # norms start as the identity, which would hide a mistake
            nn.init.normal_(parameter, std=0.5)

    def losses(self, x):
        return lambda: self.run(self, x).float().flatten(1).sin().sum(dim=1)


def linear():
    return nn.Linear(B, B)


def frozen(module):
    return module.requires_grad_(False)


def trained_batch_norm():
    norm = nn.BatchNorm1d(B)
    norm(torch.randn(9, B) * 3 + 1)
    return norm.eval()


CUBE, TOKENS = (B, B, B), torch.tensor([[1, 1, 0, 2], [3, 0, 0, 0], [5, 4, 3, 2], [2, 2, 2, 2]])
FAST = {
    "linear": lambda: Net(lambda m, x: m.b(m.a(x).tanh()), a=nn.Linear(B, 90), b=nn.Linear(90, 3, bias=False)),
    "called twice": lambda: Net(lambda m, x: m.a(m.a(x).tanh()), a=linear()),
    "tied": lambda: Net(lambda m, x: F.linear(m.e(TOKENS) * x, m.e.weight), e=nn.Embedding(6, B, padding_idx=0)),
    "sparse table": lambda: Net(lambda m, x: m.e(TOKENS.int()) * x, e=nn.Embedding(6, B, sparse=True)),
    "scaled addmm": lambda: Net(lambda m, x: torch.addmm(m.b, x[:, 0], m.w, alpha=2, beta=3), w=(B, 5), b=(5,)),
    "convolution": lambda: Net(lambda m, x: m.a(x), a=nn.Conv1d(B, 6, 3, 2, 2, 2, groups=2, padding_mode="reflect")),
    "transposed": lambda: Net(lambda m, x: m.a(x[:, None]), a=nn.ConvTranspose2d(1, 70, 3, 2, output_padding=1)),
    "frames of a video": lambda: Net(lambda m, x: m.a(x.view(-1, 1, B)).view(B, -1), a=nn.Conv1d(1, 2, 2)),
    "layer norm": lambda: Net(lambda m, x: m.b(m.a(x)), a=nn.LayerNorm((B, B)), b=nn.RMSNorm(B)),
    "group norm": lambda: Net(lambda m, x: m.b(m.a(x)), a=nn.GroupNorm(2, B), b=nn.InstanceNorm1d(B, affine=True)),
    "batch norm": lambda: Net(lambda m, x: m.b(m.a(x)), a=linear(), b=trained_batch_norm()),
    "weight norm": lambda: Net(lambda m, x: m.a(x), a=nn.utils.parametrizations.weight_norm(linear())),
    "low rank": lambda: Net(
        lambda m, x: m.w(x) + m.b(m.a(x)), w=frozen(linear()), a=nn.Linear(B, 2), b=nn.Linear(2, B)
    ),
    "unused": lambda: Net(lambda m, x: m.a(x), b=linear(), a=linear()),
    "class token": lambda: Net(lambda m, x: m.a(torch.cat([m.t.expand(B, 1, B), x], 1)), t=(1, 1, B), a=linear()),
    "used outside its module": lambda: Net(lambda m, x: m.a(x) * m.a.bias - m.a.weight, a=linear()),
    "attention": lambda: Net(lambda m, x: m.a(x, x.cos(), x.sin())[0], a=nn.MultiheadAttention(B, 2, batch_first=True)),
    "positions": lambda: Net(lambda m, x: m.a(x + m.e(torch.arange(B))), e=nn.Embedding(9, B), a=linear()),
    "time first": lambda: Net(
        lambda m, x: m.a(x.transpose(0, 1).contiguous() * m.s).transpose(0, 1), a=linear(), s=(B,)
    ),
    "flattened": lambda: Net(lambda m, x: m.a(x.view(-1, B)).view(CUBE), a=linear()),
    "in place": lambda: Net(lambda m, x: m.b(m.a(x).mul_(3).relu_()).add_(x), a=linear(), b=linear()),
    "dropout": lambda: Net(lambda m, x: m.b(F.dropout(m.a(x))), a=linear(), b=linear()),
    "checkpoint": lambda: Net(
        lambda m, x: checkpoint(lambda x: m.b(m.n(m.a(x))), x, use_reentrant=False),
        a=linear(),
        n=nn.LayerNorm(B),
        b=linear(),
    ),
}
SLOW = {
    "batch norm in training": lambda: Net(lambda m, x: m.b(m.n(m.a(x))), a=linear(), n=nn.BatchNorm1d(B), b=linear()),
    "a slight mixing": lambda: Net(lambda m, x: (y := m.a(x)) + 1e-5 * y.roll(1, 0), a=linear()),
    "shuffled": lambda: Net(lambda m, x: m.a(x[[2, 0, 1, 3]])[[1, 2, 0, 3]], a=linear()),
    "no rule": lambda: Net(lambda m, x: m.a(m.b(x)), a=nn.PReLU(), b=linear()),
    "one of two uses": lambda: Net(lambda m, x: m.a(x) / (2 + m.a.weight.sin()), a=linear()),
    "shared and not": lambda: Net(lambda m, x: (x + (p := m.a(x[0]))).tanh() / (2 + p.sin()), a=linear()),
    "by frequency": lambda: Net(lambda m, x: m.a(TOKENS), a=nn.Embedding(6, B, scale_grad_by_freq=True)),
    "reentrant": lambda: Net(lambda m, x: checkpoint(m.a, m.b(x), use_reentrant=True), a=linear(), b=linear()),
}


@pytest.mark.parametrize("name", [*FAST, *SLOW])
def test_it_agrees_with_a_loop(caplog, name):
    model = (FAST | SLOW)[name]()
    check(model, model.losses(torch.randn(CUBE)), caplog, ["a.weight"] * (name in SLOW))


@pytest.mark.parametrize("name", ["linear", "tied"])
def test_on_the_compiled_kernels(caplog, monkeypatch, name):
    monkeypatch.setenv("CGPU_BACKEND", "numba")
    model = FAST[name]()
    check(model, model.losses(torch.randn(CUBE)), caplog)


@pytest.mark.parametrize("kind", [cgpu.CountSketch, cgpu.Gaussian])
@pytest.mark.parametrize("batch", [1, 70])
def test_other_operators_batches_and_dtypes(caplog, kind, batch):
    model, x = FAST["linear"]().double(), torch.randn(batch, B).double()
    check(model, lambda: model.run(model, x).square().sum(dim=1), caplog, tolerance=1e-12, kind=kind)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("name", ["linear", "called twice", "convolution", "checkpoint"])
def test_autocast(caplog, name, dtype):
    model = FAST[name]()
    losses = torch.autocast("cpu", dtype)(model.losses(torch.randn(CUBE)))
    check(model, losses, caplog, tolerance=4 * torch.finfo(dtype).eps)


def test_the_test_is_made_once_for_a_graph_and_again_for_another(caplog, monkeypatch):
    tests, tested = [], _ownership._tested
    monkeypatch.setattr(_ownership, "_tested", lambda *given: tests.append(1) or tested(*given))
    model, x = Net(None, a=linear(), n=nn.BatchNorm1d(B)).eval(), torch.randn(CUBE)
    for dim, slow in ((1, []), (0, ["a.weight"])):
        check(model, lambda dim=dim: model.n(model.a(x)).softmax(dim)[:, 0, 0], caplog, slow)
    assert len(tests) == 2


def test_what_data_or_zeros_leave_open_is_not_remembered(caplog):
    model, x, order = Net(None, a=linear(), b=linear()), torch.randn(CUBE), torch.arange(B)
    for slow in ([], ["a.weight"]):
        check(model, lambda: model.a(x)[order].sin().sum((1, 2)), caplog, slow)
        order.copy_(order.roll(1))
    caplog.clear()
    for scale in (0, 1):  # as a LoRA's second factor is at first
        model.b.weight.data = scale * torch.randn(B, B)
        check(model, lambda: model.b(model.a(x)).sin().sum((0, 2)), caplog)


def test_nothing_is_left_behind_by_an_error(monkeypatch):
    model = FAST["linear"]()
    losses = model.losses(torch.randn(CUBE))
    losses().sum().backward()
    before = [(each.grad, each.grad.clone()) for each in model.parameters()]
    sketch_gradients(operator(model), model, losses)
    monkeypatch.setattr(_per_example, "apply", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        sketch_gradients(operator(model), model, losses)
    for parameter, (gradient, copy) in zip(model.parameters(), before, strict=True):
        assert parameter.grad is gradient and torch.equal(gradient, copy) and parameter.requires_grad


@pytest.mark.parametrize(
    ("losses", "message"),
    [
        (lambda y: y.sum(), "reduction='none'"),
        (lambda y: y.detach().sum(1), "do not depend"),
        (lambda y: y.sum(1) / torch.tensor([1, 1, 0, 1]), "loss of example 2"),
        (lambda y: (y.sum(1).abs() * torch.tensor([1, 0, 1, 1])).sqrt(), "gradient of example 1"),
    ],
)
def test_bad_losses(losses, message):
    model = linear()
    with pytest.raises(ValueError, match=message):
        sketch_gradients(operator(model), model, lambda: losses(model(torch.randn(B, B))))


def test_an_operator_of_another_size():
    with pytest.raises(ValueError, match="n = 20"):
        sketch_gradients(cgpu.CountGauss(4, 21), linear(), lambda: None)


def test_torchs_own_transformer(caplog):
    layer = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
    model = Net(lambda m, x: m.a(x), a=nn.TransformerEncoder(layer, 2, enable_nested_tensor=False))
    check(model, model.losses(torch.randn(B, B, 8)), caplog)


SIZES = {"hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2, "vocab_size": 11}
HUGGING_FACE = {
    "gpt2": ("AutoModelForCausalLM", SIZES | {"n_positions": 8}),
    "distilbert": ("AutoModelForMaskedLM", SIZES | {"hidden_dim": 16, "max_position_embeddings": 8}),
    "llama": ("AutoModelForCausalLM", SIZES | {"intermediate_size": 16}),
    "t5": ("AutoModelForSeq2SeqLM", SIZES | {"d_kv": 4, "d_ff": 16, "num_decoder_layers": 1}),
    "vit": ("AutoModelForImageClassification", SIZES | {"intermediate_size": 16, "image_size": 8, "patch_size": 4}),
    "resnet": ("AutoModelForImageClassification", {"embedding_size": 4, "hidden_sizes": [4, 8], "depths": [1, 1]}),
}


@pytest.mark.parametrize(("name", "checkpoints"), [*((name, False) for name in HUGGING_FACE), ("gpt2", True)])
def test_hugging_face_models_take_the_fast_path(caplog, name, checkpoints):
    transformers = pytest.importorskip("transformers")
    kind, sizes = HUGGING_FACE[name]
    model = getattr(transformers, kind).from_config(transformers.AutoConfig.for_model(name, **sizes)).eval()
    inputs = {"input_ids": TOKENS, "attention_mask": (TOKENS > 0).long()}
    inputs |= {"decoder_input_ids": TOKENS} if name == "t5" else {}
    inputs = {"pixel_values": torch.randn(B, 3, 8, 8)} if "Image" in kind else inputs
    if checkpoints:
        model.train().gradient_checkpointing_enable({"use_reentrant": False})
    check(model, lambda: model(**inputs).logits.flatten(1).sin().sum(dim=1), caplog, tolerance=1e-4)
