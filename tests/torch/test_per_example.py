"""`sketch_gradients` against a loop of single backward passes, times the explicit operator."""

import contextlib
import functools
import logging

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cgpu
from cgpu._base import notes

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402
from torch.nn import functional as F  # noqa: E402
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts  # noqa: E402

from cgpu.torch import sketch_gradients  # noqa: E402
from cgpu.torch._per_example import front, internals, sums  # noqa: E402

B = 4  # and so are the time and the width of most models here, so that shapes tell nothing


@pytest.fixture(autouse=True)
def fresh(monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr(notes, "_causes_noted", set())
    monkeypatch.setitem(sums._TILE_VALUES, "cpu", 600)


def trainable(model):
    return [each for each in model.parameters() if each.requires_grad]


def operator(model, kind=cgpu.CountGauss):
    return kind(6, sum(each.numel() for each in trainable(model)), seed=0)


def by_a_loop(T, model, losses, factors=1):
    rows = []
    for example in range(len(losses())):
        torch.manual_seed(1)
        model.zero_grad()
        losses()[example].backward()
        gradients = (torch.zeros_like(each) if each.grad is None else each.grad.to_dense() for each in trainable(model))
        rows.append(torch.cat([each.double().flatten() for each in gradients]))
    model.zero_grad()
    return (torch.stack(rows) * factors) @ torch.from_numpy(T.toarray()).T


def assert_rows_close(result, expected, tolerance=1e-5):
    assert ((result - expected).norm(dim=1) <= tolerance * expected.norm(dim=1)).all()


def check(model, losses, caplog, slow=(), tolerance=1e-5, kind=cgpu.CountGauss, calls=3):
    """`slow` are the parameters that the note must name. The last call uses what the one before has found out."""
    T = operator(model, kind)
    expected = by_a_loop(T, model, losses)
    with caplog.at_level(logging.WARNING, "cgpu"):
        for is_checked in (True, False, False)[:calls]:
            torch.manual_seed(1)
            result = sketch_gradients(T, model, losses, check=is_checked)
            assert_rows_close(result, expected, tolerance)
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


def jagged(x):
    return torch.nested.nested_tensor([rows[: 1 + place] for place, rows in enumerate(x)], layout=torch.jagged)


def hooked(model):
    model.a.weight.register_hook(lambda gradient: gradient.clamp(-0.3, 0.3))
    return model


def clipped(tensor):
    tensor.register_hook(lambda gradient: gradient.clamp(-0.3, 0.3))
    return tensor


class Recompute(torch.autograd.Function):
    """A reentrant checkpoint that does not refuse `autograd.grad`."""

    @staticmethod
    def forward(ctx, function, x):
        ctx.function, ctx.x = function, x.detach()
        return function(x)

    @staticmethod
    def backward(ctx, gradient):
        with torch.enable_grad():
            ctx.function(x := ctx.x.clone().requires_grad_()).backward(gradient)
        return None, x.grad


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
    "hook on a view": lambda: Net(lambda m, x: x @ clipped(m.a.weight.t()), a=linear()),
    "custom function": lambda: Net(lambda m, x: m.b(Recompute.apply(torch.tanh, m.a(x))), a=linear(), b=linear()),
    "where": lambda: Net(lambda m, x: torch.where(x > 0, m.s, m.t) - m.s.repeat(B, 2, 1)[:, :1], s=(B,), t=(B, B)),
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
    "complex": lambda: Net(lambda m, x: torch.fft.ifft(torch.fft.fft(x) * (m.a.weight * 1j).exp()).imag, a=linear()),
    "sparse input": lambda: Net(lambda m, x: m.a(x[0].relu().to_sparse()), a=linear()),
    "nested input": lambda: Net(lambda m, x: m.a(jagged(x)).to_padded_tensor(0.0), a=linear()),
    "hook": lambda: hooked(Net(lambda m, x: m.a(x), a=linear())),
    "hidden weights": lambda: Net(lambda m, x: Recompute.apply(m.a, m.b(x)), a=linear(), b=linear()),
    "hidden and shown": lambda: Net(lambda m, x: m.a(Recompute.apply(m.a, x.clone().requires_grad_())), a=linear()),
    "only hidden": lambda: Net(lambda m, x: Recompute.apply(m.a, x.clone().requires_grad_()), a=linear()),
    "clipped on the way": lambda: Net(lambda m, x: clipped(m.a(x)), a=linear()),
    "reentrant": lambda: Net(lambda m, x: checkpoint(m.a, m.b(x), use_reentrant=True), a=linear(), b=linear()),
}


CAUSES = {
    "a slight mixing": "mix examples",
    "no rule": "no rule for their use in Prelu",
    "by frequency": "scale_grad_by_freq",
    "complex": "complex numbers",
    "sparse input": "sparse",
    "hook": "a hook",
    "hidden weights": "custom backward",
    "reentrant": "use_reentrant=False",
}


@pytest.mark.parametrize("name", [*FAST, *SLOW])
def test_it_agrees_with_a_loop(caplog, name):
    model = (FAST | SLOW)[name]()
    check(model, model.losses(torch.randn(CUBE)), caplog, ["a.weight"] * (name in SLOW))
    assert CAUSES.get(name, "") in caplog.text and ("BatchNorm" in caplog.text) == (name == "batch norm in training")


@pytest.mark.parametrize("name", [*FAST, "no rule", "one of two uses", "reentrant"])
def test_preconditioning(name):
    model = (FAST | SLOW)[name]()
    losses, T = model.losses(torch.randn(CUBE)), operator(model)
    factors = {name: torch.rand_like(each) + 0.1 for name, each in model.named_parameters() if each.requires_grad}
    first, *_ = factors
    factors[first] = torch.ones_like(factors[first]) if len(factors) > 2 else factors[first]
    expected = by_a_loop(T, model, losses, torch.cat([each.flatten() for each in factors.values()]))
    torch.manual_seed(1)
    given = {name: each for name, each in factors.items() if (each != 1).any()}
    assert_rows_close(sketch_gradients(T, model, losses, precondition=given), expected)


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ({"wait": torch.ones(B)}, "'wait'.*named_parameters"),
        ({"weight": torch.ones(B)}, r"of shape \(4, 4\)"),
        ({"bias": 1 / torch.zeros(B)}, "'bias'.* not finite"),
    ],
)
def test_bad_factors(factors, message):
    model = linear()
    with pytest.raises(ValueError, match=message):
        sketch_gradients(operator(model), model, lambda: model(torch.randn(B, B)).sum(1), precondition=factors)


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


def counted(tensor, passes):
    tensor.register_hook(lambda _: passes.append(1))
    return tensor


@pytest.mark.parametrize("batch", [2, 64, 128])
def test_the_check_costs_one_pass_and_without_it_is_made_once_for_a_graph(batch):
    model, passes = nn.Sequential(linear(), nn.Tanh(), linear()), []
    for is_checked, rows, expected in [(True, 1, 2), (False, 1, 2), (False, 1, 1), (True, 1, 2), (False, 3, 2)]:
        passes.clear()
        x = torch.randn(batch, rows, B)
        sketch_gradients(operator(model), model, lambda x=x: counted(model(x), passes).sum((1, 2)), check=is_checked)
        assert len(passes) == expected


def test_without_the_check_another_graph_is_checked_again(caplog):
    model, x = Net(None, a=linear(), n=nn.BatchNorm1d(B)).eval(), torch.randn(CUBE)
    for dim, slow in ((1, []), (0, ["a.weight"])):
        check(model, lambda dim=dim: model.n(model.a(x)).softmax(dim)[:, 0, 0], caplog, slow)


def test_an_alarm_and_what_zeros_leave_open_are_not_remembered(caplog):
    model, x, order = Net(None, a=linear(), b=linear()), torch.randn(CUBE), torch.tensor([2, 0, 1, 3])
    for slow in (["a.weight"], []):
        check(model, lambda: model.a(x)[order].sin().sum((1, 2)), caplog, slow)
        order.copy_(torch.arange(B))
        caplog.clear()
    for scale in (0, 1):  # as a LoRA's second factor is at first
        model.b.weight.data = scale * torch.randn(B, B)
        check(model, lambda: model.b(model.a(x)).sin().sum((0, 2)), caplog)


def test_a_gradient_that_underflows_is_no_alarm(caplog):
    model, x = nn.Linear(2, 2), torch.randn(32, 2)
    model.weight.data, x[0, 0] = torch.eye(2), 95
    sketch_gradients(operator(model), model, lambda: -model(x).log_softmax(1)[:, 0])
    assert not caplog.text


def test_the_weights_of_the_check_cause_no_overflow(caplog):
    model, x = linear(), 1e18 * torch.randn(B, B)
    check(model, lambda: 1e15 * model(x).sum(1), caplog)


class Unordered(torch.autograd.Function):
    """A product whose backward adds its terms in another order each time, as atomics do."""

    @staticmethod
    def forward(ctx, x, w):
        ctx.w = w
        return x @ w

    @staticmethod
    def backward(ctx, gradient):
        order = torch.randperm(len(ctx.w))
        return (gradient.float()[..., order] @ ctx.w.float().T[order]).to(gradient.dtype), None


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("leak", [0, 2**-6])
def test_unordered_sums_pass_in_a_deep_model_and_a_leak_between_two_examples_does_not(caplog, dtype, leak):
    layers = nn.ModuleList(nn.Sequential(nn.LayerNorm(96), nn.Linear(96, 96), nn.GELU()) for _ in range(12)).to(dtype)
    w, x = (torch.randn(96, 96) / 10).to(dtype), torch.randn(8, 12, 96).to(dtype)
    mixing = torch.eye(8, dtype=dtype)
    mixing[2, 5] = leak

    def losses():
        h = x
        for layer in layers:
            h = h + Unordered.apply(layer(h), w)
        return torch.einsum("ab,btc->atc", mixing, h).float().square().mean((1, 2))

    check(layers, losses, caplog, ["0.0.weight"] * bool(leak), max(1e-5, 4 * torch.finfo(dtype).eps), calls=1)


def segments(values, owners):
    return values.new_zeros(B).index_add(0, owners, values)


STEPS = {
    "linear": lambda m, h, data: m["linear"](h).tanh(),
    "residual": lambda m, h, data: h + m["linear"](m["norm"](h)).sin(),
    "attention": lambda m, h, data: h + m["attention"](h, h, h, need_weights=False)[0],
    "convolution": lambda m, h, data: m["convolution"](h).tanh(),
    "positions": lambda m, h, data: h + m["table"](torch.arange(B)),
    "time first": lambda m, h, data: m["linear"](h.transpose(0, 1).contiguous()).transpose(0, 1),
    "checkpoint": lambda m, h, data: checkpoint(m["linear"], h, use_reentrant=False),
    "mixup": lambda m, h, data: h + data["weight"] * h.roll(1, 0),
    "shuffle": lambda m, h, data: h[data["order"]],
    "adjacency": lambda m, h, data: (torch.eye(B, dtype=h.dtype)[data["order"]] @ h.flatten(1)).view_as(h),
    "hinge": lambda m, h, data: h + (h.mean(0) - 100 * (not data["weight"])).relu(),
    "centring": lambda m, h, data: h - data["weight"] * h.mean(0),
    "experts": lambda m, h, data: h.index_put((data["order"][:2],), m["linear"](h[data["order"][:2]])),
}
ENDS = {
    "own": lambda h, data: h.sin().sum((1, 2)),
    "packed": lambda h, data: segments(h.sin().sum(2).flatten(), data["owners"]),
    "nearest": lambda h, data: (
        (h.flatten(1)[:, None] - h.flatten(1)[data["order"]] - 0.01).square().sum(2).amin(1) + h.sin().sum((1, 2))
    ),
}


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.sampled_from([*STEPS, *list(STEPS)[:7]]), st.integers(0, 3)), min_size=1, max_size=14),
    st.sampled_from(list(ENDS)),
)
def test_random_models_agree_with_a_loop_on_every_batch(steps, end):
    """Steps of one number share their weights. In the first batch nothing mixes, though the graph is the same."""
    torch.manual_seed(0)
    kinds = {
        "linear": linear,
        "norm": lambda: nn.LayerNorm(B),
        "attention": lambda: nn.MultiheadAttention(B, 2, batch_first=True),
        "convolution": lambda: nn.Conv1d(B, B, 3, padding=1),
        "table": lambda: nn.Embedding(6, B),
    }
    model = nn.ModuleList(nn.ModuleDict({name: make() for name, make in kinds.items()}) for _ in range(5)).double()
    even = torch.arange(B).repeat_interleave(B)
    batches = [
        {"weight": 0.0, "order": torch.arange(B), "owners": even},
        {
            "weight": 0.3,
            "order": torch.randperm(B),
            "owners": torch.repeat_interleave(torch.tensor([2, 7, 3, 4])),
        },
        {"weight": 1e-6, "order": torch.tensor([0, 1, 3, 2]), "owners": even},
    ]
    for data in batches:

        def losses(data=data, tokens=torch.randint(6, (B, B))):  # noqa: B008
            h = model[4]["table"](tokens)
            for name, number in steps:
                h = STEPS[name](model[number], h, data)
            return ENDS[end](h, data)

        T = operator(model)
        assert_rows_close(sketch_gradients(T, model, losses), by_a_loop(T, model, losses), 1e-9)


class UsedUp(torch.autograd.Function):
    """Its backward works in place on what it saved, as some fused kernels do."""

    @staticmethod
    def forward(ctx, x):
        ctx.slopes = x.cos()
        return x.sin()

    @staticmethod
    def backward(ctx, gradient):
        return ctx.slopes.mul_(gradient).clone()


def selective(function, x):
    contexts = functools.partial(create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default])
    return checkpoint(function, x, use_reentrant=False, context_fn=contexts)


@pytest.mark.parametrize("run", [selective, lambda function, x: UsedUp.apply(function(x))])
def test_a_graph_for_one_backward_pass_serves_only_one_example(caplog, run):
    model, x = nn.Sequential(linear(), nn.Tanh(), linear()), torch.randn(B, B)
    check(model, lambda: run(model, x[:1]).square().sum(1), caplog)
    with pytest.raises(ValueError, match="backward.*one example at a time"):
        sketch_gradients(operator(model), model, lambda: run(model, x).square().sum(1))


@pytest.mark.parametrize("missing", ["_input_metadata", "_saved_mat1", "_saved_padding_idx", "_backward_hooks"])
def test_a_torch_that_lacks_a_private_attribute(caplog, monkeypatch, missing):
    private = internals._private
    monkeypatch.setattr(
        internals, "_private", lambda owner, name: private(object() if name == missing else owner, name)
    )
    model = Net(lambda m, x: m.a(m.e(TOKENS)), e=nn.Embedding(6, B), a=linear())
    check(model, model.losses(None), caplog, [f"does not show {missing}"])


def test_a_torch_whose_checkpoints_allow_no_peek(caplog, monkeypatch):
    monkeypatch.setattr(front, "checkpoints_that_allow_peeks", contextlib.nullcontext)
    model = FAST["checkpoint"]()
    check(model, model.losses(torch.randn(CUBE)), caplog, ["b.weight"], calls=1)


def test_nothing_is_left_behind_by_an_error(monkeypatch):
    model = FAST["linear"]()
    losses = model.losses(torch.randn(CUBE))
    losses().sum().backward()
    before = [(each.grad, each.grad.clone()) for each in model.parameters()]
    sketch_gradients(operator(model), model, losses)
    monkeypatch.setattr(sums, "apply_on", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        sketch_gradients(operator(model), model, losses)
    for parameter, (gradient, copy) in zip(model.parameters(), before, strict=True):
        assert parameter.grad is gradient and torch.equal(gradient, copy) and parameter.requires_grad


@pytest.mark.parametrize(
    ("losses", "message"),
    [
        (lambda y: y.sum(), "reduction='none'"),
        (lambda y: y.detach().sum(1), "do not depend"),
        (lambda y: linear()(y.detach()).sum(1), "reach no parameter"),
        (lambda y: Recompute.apply(linear(), y.detach().requires_grad_()).sum(1), "reach no parameter"),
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
