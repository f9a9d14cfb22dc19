"""Send every attention softmax of distilgpt2 through the chip, and see what that does to its reading of a passage.

The same is then done with the paper's design, on a virtual chip of ten identical rings. Both drop the tail.
This needs the torch extra, and downloads distilbert/distilgpt2 (Apache-2.0, 350 MB) the first time.
"""

import argparse
import contextlib
import functools
import math

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from aeflab import load_calibration, open_bench
from aeflab_procedures import Calibrate, ChipSoftmax, run

PAPER_BENCH = "sim:high-q,rings=10"
MODEL = "distilbert/distilgpt2"
# Jane Austen, Pride and Prejudice (1813), in the public domain.
TEXT = (
    "It is a truth universally acknowledged, that a single man in possession of a good fortune, must be in want of a "
    "wife. However little known the feelings or views of such a man may be on his first entering a neighbourhood, this "
    "truth is so well fixed in the minds of the surrounding families, that he is considered as the rightful property "
    "of some one or other of their daughters."
)


class Replaced(torch.overrides.TorchFunctionMode):
    """Inside this, torch's softmax is a function of NumPy arrays."""

    def __init__(self, softmax):
        super().__init__()
        self.softmax, self.errors = softmax, []

    def call(self, function, *args, **kwargs):
        with self:
            return function(*args, **kwargs)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        exact = function(*args, **(kwargs or {}))
        if function is not torch.nn.functional.softmax:
            return exact
        # The model masks with the most negative float, and aeflab with -inf.
        logits = args[0].double().masked_fill(args[0] < -1e30, -math.inf)
        found = torch.from_numpy(self.softmax(logits.numpy(), axis=-1)).to(exact.dtype)
        self.errors += (found - exact).abs().amax(dim=-1).flatten().tolist()
        return found


def predictions(model, tokens):
    """The log of the probability that the model gives to every possible next token, at each place but the last."""
    with torch.no_grad():
        return model(tokens).logits[0, :-1].double().log_softmax(dim=-1)


def perplexity(log_probabilities, tokens):
    return math.exp(torch.nn.functional.nll_loss(log_probabilities, tokens[0, 1:]))


def predictions_with(softmax, layers, model, tokens):
    """The predictions with ``softmax`` in these layers, and the error of each row that went through it."""
    replaced = Replaced(softmax)
    with contextlib.ExitStack() as stack:
        for layer in layers:
            attention = model.transformer.h[layer].attn
            attention.forward = functools.partial(replaced.call, attention.forward)
            stack.callback(delattr, attention, "forward")
        found = predictions(model, tokens)
    if not replaced.errors:
        raise SystemExit("The model called no softmax that could be replaced. Try another version of transformers.")
    return found, torch.tensor(replaced.errors)


def report(title, found, errors, exact, tokens):
    change = perplexity(found, tokens) / perplexity(exact, tokens) - 1
    unchanged = (found.argmax(dim=-1) == exact.argmax(dim=-1)).sum().item()
    divergence = torch.nn.functional.kl_div(found, exact, log_target=True, reduction="batchmean")
    print(f"\n{title}, {len(errors)} rows")
    print(f"  Row error: median {errors.median():.3%}, p95 {errors.quantile(0.95):.3%}, worst {errors.max():.3%}")
    print(f"  Perplexity: {perplexity(found, tokens):.3f}, a change of {change:+.3%}")
    print(f"  Top token unchanged: {unchanged} of {len(exact)}, {unchanged / len(exact):.1%}")
    # A perplexity can go either way by luck. This cannot cancel.
    print(f"  Mean KL divergence of a prediction from the exact one: {divergence:.1e}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bench", default="sim:high-q,rings=5", help="a bench file or a virtual bench")
    parser.add_argument("--calibration", help="of that bench; without it, the chip is calibrated for softmax first")
    parser.add_argument("--layer", type=int, choices=range(6), help="only this layer, in place of all six")
    parser.add_argument("--tokens", type=int, default=128, help="use at most this many")
    parser.add_argument("--no-paper", action="store_true", help="leave out the paper's ten identical rings")
    options = parser.parse_args()
    if options.tokens < 2:
        parser.error("a perplexity needs at least 2 tokens")

    model = AutoModelForCausalLM.from_pretrained(MODEL, attn_implementation="eager", use_safetensors=True).eval()
    tokens = AutoTokenizer.from_pretrained(MODEL)(TEXT, return_tensors="pt").input_ids[:, : options.tokens]
    layers = range(len(model.transformer.h)) if options.layer is None else [options.layer]
    exact = predictions(model, tokens)
    print(f"With the exact softmax, the perplexity of {tokens.numel()} tokens is {perplexity(exact, tokens):.3f}.")

    with open_bench(options.bench) as bench:
        if options.calibration:
            calibration = load_calibration(options.calibration)
        else:
            calibration = run(Calibrate(objective="softmax"), bench).calibration
        found = predictions_with(ChipSoftmax(bench, calibration), layers, model, tokens)
    report(options.bench, *found, exact, tokens)

    if not options.no_paper:
        with open_bench(PAPER_BENCH) as bench:
            calibration = run(Calibrate(family="identical"), bench).calibration
            found = predictions_with(ChipSoftmax(bench, calibration), layers, model, tokens)
        report("The paper's ten identical rings", *found, exact, tokens)


if __name__ == "__main__":
    main()
